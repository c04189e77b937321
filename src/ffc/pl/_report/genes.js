// Each gene by cluster, and what parts two clusters.

// Added to a variance, as in Python, or a gene that a handful of cells have would lead.
const NOISE = 0.05;
const COMPARED_GENES = 10;
// A mean gets the darkest colour only if this share of some cluster's cells have the gene.
const COMMON = 0.5;
const TOP_CLUSTERS = 3;

class GeneTable {
  static async unpack(packed) {
    const table = new GeneTable();
    table.names = packed?.names ?? [];
    table.columnOf = new Map(table.names.map((name, column) => [name, column]));
    table.leftOut = [];
    if (!packed) return table;

    const leftOut = new TextDecoder().decode(await unpack(packed.leftOut, Uint8Array));
    table.leftOut = leftOut.split("\n").filter(Boolean);
    table.ignored = new Set(packed.ignored);
    table.lows = packed.lows;
    table.ranges = packed.ranges;
    for (const part of ["means", "spreads", "expressed"]) {
      table[part] = await unpack(packed[part], Uint8Array);
    }
    return table;
  }

  // A gene in a cluster: its mean, its variance, and the share of cells that have it.
  at(cluster, column) {
    const entry = cluster * this.names.length + column;
    const range = this.ranges[column];
    return {
      mean: this.lows[column] + (this.means[entry] / 255) * range,
      variance: ((this.spreads[entry] / 255) * range) ** 2,
      expressed: this.expressed[entry] / 255,
    };
  }

  // The genes that are most clearly higher in one cluster than in another.
  higherIn(cluster, other) {
    const rows = this.names.map((gene, column) => {
      const here = this.at(cluster, column);
      const there = this.at(other, column);
      const spread = Math.sqrt((here.variance + there.variance) / 2 + NOISE);
      const effect = this.ignored.has(column) ? 0 : (here.mean - there.mean) / spread;
      return { gene, effect, here, there };
    });
    const higher = rows.filter(({ effect }) => effect > 0);
    return higher.sort((a, b) => b.effect - a.effect).slice(0, COMPARED_GENES);
  }

  // Each cluster's mean, and its share of the way from zero to the highest. A scale that began at
  // the lowest mean would show a gene that all clusters have as the marker of one.
  scaledMeans(column) {
    const means = content.clusters.map((_, cluster) => this.at(cluster, column).mean);
    const low = Math.min(...means, 0);
    const most = Math.max(...content.clusters.map((_, cluster) => this.at(cluster, column).expressed));
    const high = Math.max(...means, 0) * Math.max(COMMON / Math.max(most, 1 / 255), 1);
    return { means, low, high, shares: means.map((mean) => (mean - low) / (high - low || 1)) };
  }

  // The clusters with the highest means, down to half of the very highest.
  topClusters(column) {
    const clusters = content.clusters.map((_, cluster) => ({ cluster, ...this.at(cluster, column) }));
    const ranked = clusters.sort((a, b) => b.mean - a.mean).slice(0, TOP_CLUSTERS);
    return ranked.filter(({ mean }) => mean > 0 && mean >= ranked[0].mean / 2);
  }
}

// A gene that the page holds by cluster alone gives all cells of a cluster one colour.
function colorByClusterMeans(gene, clusterOfCell) {
  const { means, shares, low, high } = geneTable.scaledMeans(geneTable.columnOf.get(gene));
  const shareOf = (cell) => shares[clusterOfCell[cell]] ?? 0;
  const colors = shares.map((share) => rampColor(share * (ABSENT - 1)));
  const key = [`${gene}, as each cluster's mean: ${roughly(low)}`, rampSwatch(), roughly(high)];
  return {
    order: Array.from(clusterOfCell.keys()).sort((a, b) => shareOf(a) - shareOf(b)),
    color: (cell) => colors[clusterOfCell[cell]] ?? GREY,
    text: (cell) => (clusterOfCell[cell] < 0 ? "" : `mean ${roughly(means[clusterOfCell[cell]])}`),
    legend: [element("span", {}, ...key)],
    isNumeric: true,
  };
}

function describeTopClusters(gene) {
  const tops = geneTable.topClusters(geneTable.columnOf.get(gene));
  if (!tops.length) return [`No cell has ${gene}. `];
  const picks = tops.map(({ cluster, expressed }) => {
    const share = expressed < 0.01 ? "under 1%" : percent(expressed);
    const onclick = () => chooseCluster(cluster);
    return button({ className: "gene", onclick }, `${names.labelOf(cluster)} (${share} of cells)`);
  });
  return [`${gene} is highest in `, ...picks];
}
