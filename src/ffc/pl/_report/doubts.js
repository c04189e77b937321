// Why a cluster is doubtful, apart from the checks: in a few `words`, and as a `sentence`.

// A cluster is of one sample if that has this share of its cells, but not of all cells.
const ONE_SAMPLE = 0.75;
const UNSURE_PEP = 0.1;

function doubtsOn(cluster) {
  const doubts = [];
  const add = (words, sentence) => doubts.push({ words, sentence });
  if (cluster.not_distinct_from) {
    const other = cluster.not_distinct_from;
    add("not distinct", `It is not distinct from ${other}: one population would look the same.`);
  }
  if (cluster.own_genes === false) {
    add("few genes", `Few genes part it from ${cluster.nearest}, so the two may be one type.`);
  }
  if (cluster.hides) add("two types?", `A ${cluster.hides} lies inside it, so it may hold two types.`);

  const sample = mainSample(cluster);
  if (sample) {
    add(`one ${content.sample}`, `${percent(sample.share)} of its cells are from ${sample.label}.`);
  }
  if (cluster.pep >= UNSURE_PEP) {
    const rival = cluster.confused_with ? `, above all in ${cluster.confused_with}` : "";
    add("unsure", `About ${percent(cluster.pep)} of its cells could land elsewhere${rival}.`);
  }
  return doubts;
}

function mainSample({ mix, size }) {
  if (!mix) return null;
  const code = mix.reduce((best, count, own) => (count > mix[best] ? own : best), 0);
  const share = mix[code] / size;
  if (share < ONE_SAMPLE) return null;
  const overall = sum(content.clusters.map((cluster) => cluster.mix[code])) / content.nCells;
  const { labels } = content.cells.columns.find(({ name }) => name === content.sample);
  return overall < ONE_SAMPLE ? { share, label: labels[code] } : null;
}
