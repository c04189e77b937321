// Each gene by cluster: what parts two clusters, and the dot plot.

// Added to a variance, as in Python, or a gene that a handful of cells have would lead.
const NOISE = 0.05;
const COMPARED_GENES = 10;
// The dot plot has up to this many markers of each cluster, and fewer if it would be wider than this.
const DOTS_PER_CLUSTER = 3;
const DOT_COLUMNS = 38;
// In pixels
const DOT_STEP = 16;

class GeneTable {
  static async unpack(packed) {
    const table = new GeneTable();
    table.names = packed?.names ?? [];
    table.columnOf = new Map(table.names.map((name, column) => [name, column]));
    if (!packed) return table;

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
      return { gene, effect, here: here.expressed, there: there.expressed };
    });
    const higher = rows.filter(({ effect }) => effect > 0);
    return higher.sort((a, b) => b.effect - a.effect).slice(0, COMPARED_GENES);
  }

  // Each cluster's mean, from 0 for the gene's lowest to 1 for its highest.
  relativeMeans(column, nClusters) {
    const means = Array.from({ length: nClusters }, (_, cluster) => this.at(cluster, column).mean);
    const low = Math.min(...means);
    const range = Math.max(...means) - low || 1;
    return means.map((mean) => (mean - low) / range);
  }
}

// The genes that the reader asked for or looked up, and then the markers in the tree's order.
function dotPlotGenes(lookedUp) {
  const { clusters, rows } = content;
  const each = Math.max(Math.min(Math.floor(DOT_COLUMNS / rows.length), DOTS_PER_CLUSTER), 1);
  const markers = new Set();
  for (const cluster of rows) {
    const unused = clusters[cluster].markers.filter(({ gene }) => !markers.has(gene));
    for (const { gene } of unused.slice(0, each)) markers.add(gene);
  }
  const genes = new Set([...lookedUp, ...content.askedGenes, ...markers]);
  return [...genes].filter((gene) => geneTable.columnOf.has(gene));
}

function showDotPlot(lookedUp) {
  const genes = dotPlotGenes(lookedUp);
  const heads = genes.map((gene) => button({ onclick: () => showGene(gene) }, gene));
  byId("dot-genes").replaceChildren(...heads);

  const labels = content.rows.map((cluster) => {
    const text = names.labelOf(cluster);
    return button({ title: text, onclick: () => chooseCluster(cluster) }, text);
  });
  byId("dot-clusters").replaceChildren(...labels);
  drawDots(byId("dots"), genes);
}

function drawDots(canvas, genes) {
  const { rows } = content;
  const width = genes.length * DOT_STEP;
  const height = rows.length * DOT_STEP;
  // Browsers refuse a canvas of much more than 16 million pixels.
  const density = Math.min(devicePixelRatio, Math.sqrt(16e6 / (width * height || 1)));
  canvas.width = width * density;
  canvas.height = height * density;
  canvas.style.width = `${width}px`;
  canvas.style.height = `${height}px`;
  const pen = canvas.getContext("2d");
  pen.scale(density, density);

  pen.fillStyle = "#f4f6f8";
  for (let row = 0; row < rows.length; row += 2) pen.fillRect(0, row * DOT_STEP, width, DOT_STEP);

  genes.forEach((gene, place) => {
    const column = geneTable.columnOf.get(gene);
    const means = geneTable.relativeMeans(column, rows.length);
    rows.forEach((cluster, row) => {
      const radius = (DOT_STEP / 2 - 1) * Math.sqrt(geneTable.at(cluster, column).expressed);
      pen.fillStyle = rampColor(means[cluster] * (ABSENT - 1));
      pen.beginPath();
      pen.arc((place + 0.5) * DOT_STEP, (row + 0.5) * DOT_STEP, radius, 0, 2 * Math.PI);
      pen.fill();
    });
  });

  canvas.onmousemove = ({ offsetX, offsetY }) => {
    const gene = genes[Math.floor(offsetX / DOT_STEP)];
    const cluster = rows[Math.floor(offsetY / DOT_STEP)];
    if (gene === undefined || cluster === undefined) return;
    const { expressed } = geneTable.at(cluster, geneTable.columnOf.get(gene));
    canvas.title = `${gene} is in ${percent(expressed)} of ${names.labelOf(cluster)}`;
  };
}

// A gene that the page holds by cluster alone gives all cells of a cluster one colour.
function colorByClusterMeans(gene, clusterOfCell) {
  const column = geneTable.columnOf.get(gene);
  const means = geneTable.relativeMeans(column, content.clusters.length);
  const meanOf = (cell) => means[clusterOfCell[cell]] ?? 0;
  const colors = means.map((mean) => rampColor(mean * (ABSENT - 1)));
  return {
    order: Array.from(clusterOfCell.keys()).sort((a, b) => meanOf(a) - meanOf(b)),
    color: (cell) => colors[clusterOfCell[cell]] ?? GREY,
    text: () => "",
    legend: [element("span", {}, `${gene}, as each cluster's mean: low`, rampSwatch(), "high")],
    isNumeric: true,
  };
}
