// What the page says of the chosen cluster or split.

const SHOWN_SAMPLES = 5;
const SHOWN_CLUSTERS = 6;

// The reasons to think twice about a cluster, each as a few words and as a sentence.
function warningsOf(cluster) {
  const warnings = [];
  const add = (words, sentence) => warnings.push({ words, sentence });
  if (cluster.follows) {
    add(`follows ${cluster.follows}`, `It follows ${cluster.follows}.`);
  }
  if (cluster.own_genes === false) {
    add("no own genes", `It may be one type with ${cluster.nearest}: few markers part the two.`);
  }
  if (cluster.not_distinct_from) {
    add("not distinct", `No evidence parts it from ${cluster.not_distinct_from}.`);
  }
  if (cluster.hides === "gap") {
    add("hides a gap", "A gap lies inside it, so it may hold two types.");
  }
  if ((cluster.confident ?? 1) < 0.5) {
    const rival = cluster.confused_with;
    add("unsure cells", `Most of its cells could land elsewhere, above all in ${rival}.`);
  }
  return warnings;
}

function warning(text) {
  return element("p", { className: "warning" }, `⚠ ${text}`);
}

function describeChoice(choice) {
  if (!choice) {
    const advice =
      "Choose a cluster, in the table or the plot, or a split, by its circle in the tree. " +
      "Then type its name.";
    return [paragraph(advice)];
  }
  if (choice.split) return describeSplit(choice.split, choice.sides);
  return describeCluster(choice.sides[0][0]);
}

function describeCluster(index) {
  const cluster = content.clusters[index];
  const name = names.of(index);
  const title = name === cluster.name ? `Cluster ${name}` : `Cluster ${cluster.name}: ${name}`;
  const parts = [element("h2", {}, title)];

  const merged = names.mergedWith(index).map((other) => other.name);
  if (merged.length) parts.push(paragraph(`Its name merges it with ${merged.join(" · ")}.`));

  const markers = cluster.markers.map(({ gene, expressed, expressed_rest }) => {
    const here = percent(expressed);
    const elsewhere = percent(expressed_rest);
    return geneButton(gene, `In ${here} of these cells, and ${elsewhere} of the others. `);
  });
  parts.push(...describeCells([cluster], markers));
  parts.push(...warningsOf(cluster).map(({ sentence }) => warning(sentence)));

  const follows = cluster.follows ? "" : "It follows no column that was checked. ";
  const nearest = cluster.nearest ? `Nearest: ${cluster.nearest}.` : "";
  parts.push(paragraph(follows + nearest));
  return parts;
}

function describeSplit(split, sides) {
  const parts = [element("h2", {}, `A split. Evidence: ${split.evidence}`)];
  if (split.follows) parts.push(warning(`It follows ${split.follows}.`));
  else parts.push(paragraph("It follows no column that was checked."));

  ["■ Upper", "+ Lower"].forEach((heading, number) => {
    const side = sides[number];
    const listed = side.slice(0, SHOWN_CLUSTERS).map((index) => names.of(index));
    const more = side.length > SHOWN_CLUSTERS ? " …" : "";
    parts.push(element("h2", {}, `${heading} side: ${listed.join(" · ")}${more}`));

    const clusters = side.map((index) => content.clusters[index]);
    const markers = split.markers[number].map((gene) => geneButton(gene));
    parts.push(...describeCells(clusters, markers));
  });
  return parts;
}

// The size, confidence, markers and samples of some clusters together.
function describeCells(clusters, markers) {
  const size = sum(clusters.map((cluster) => cluster.size));
  const parts = [paragraph(`${formatNumber(size)} cells.${describeConfidence(clusters)}`)];
  if (content.source) parts.push(paragraph("Markers: ", ...(markers.length ? markers : ["none"])));
  if (content.sample !== null) parts.push(...describeSamples(clusters, size));
  return parts;
}

function describeConfidence(clusters) {
  const judged = clusters.filter(({ pep }) => pep != null);
  if (!judged.length) return "";
  const size = sum(judged.map((cluster) => cluster.size));
  const mean = (name) => sum(judged.map((cluster) => cluster[name] * cluster.size)) / size;
  return ` Mean PEP ${mean("pep").toFixed(2)}; ${percent(mean("confident"))} are confident.`;
}

function describeSamples(clusters, size) {
  const { labels } = content.cells.columns.find(({ name }) => name === content.sample);
  const shareOf = (code) => sum(clusters.map(({ mix }) => mix[code])) / size;
  const samples = labels
    .map((label, code) => ({ label, code, share: shareOf(code) }))
    .filter(({ share }) => share > 0)
    .sort((a, b) => b.share - a.share);

  const largest = samples.slice(0, SHOWN_SAMPLES);
  const listed = largest.map(({ label, share }) => `${label} ${percent(share)}`);
  if (samples.length > SHOWN_SAMPLES) listed.push(`and ${samples.length - SHOWN_SAMPLES} more`);

  const bar = element("div", { className: "bar" });
  for (const { code, share } of samples) {
    const piece = swatch(labelColor(code), "");
    piece.style.width = `${100 * share}%`;
    bar.append(piece);
  }
  return [paragraph(`${content.sample}: ${listed.join(", ")}`), bar];
}

// A gene whose values the page holds can colour the cells.
function geneButton(gene, note = "") {
  const values = content.cells.genes.find(({ name }) => name === gene);
  if (!values) return element("span", { className: "gene", title: note }, gene);
  const onclick = () => colorBy(colorChoices.indexOf(values));
  return button({ className: "gene", title: `${note}Colour the cells by it.`, onclick }, gene);
}
