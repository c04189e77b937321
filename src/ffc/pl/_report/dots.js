// The dot plot.

// It has up to this many markers of each cluster, and fewer if it would be wider than this.
const DOTS_PER_CLUSTER = 3;
const DOT_COLUMNS = 38;
// In pixels
const DOT_STEP = 16;
const KEY_SHARES = [0.1, 0.25, 0.5, 1];

// The dot whose numbers are shown.
let dot = { place: -1, row: -1 };

// The genes that the reader looked up or asked for, the listed ones after the name of each `type`,
// and then the markers in the tree's order.
function dotPlotColumns() {
  const { clusters, rows } = content;
  const each = Math.max(Math.min(Math.floor(DOT_COLUMNS / rows.length), DOTS_PER_CLUSTER), 1);
  const markers = new Set();
  for (const cluster of rows) {
    const unused = clusters[cluster].markers.filter(({ gene }) => !markers.has(gene));
    for (const { gene } of unused.slice(0, each)) markers.add(gene);
  }
  const columns = (genes) => genes.filter((gene) => geneTable.columnOf.has(gene)).map((gene) => ({ gene }));
  const asked = new Set([...lookedUp, ...content.askedGenes]);
  const listed = content.lists.flatMap(([type, genes]) => [{ type }, ...columns(genes)]);
  const found = columns([...markers].filter((gene) => !asked.has(gene)));
  return [...columns([...asked]), ...listed, ...(listed.length ? [{ type: "Found in the data" }] : []), ...found];
}

function dotRadius(expressed) {
  return (DOT_STEP / 2 - 1) * Math.sqrt(expressed);
}

function showDotPlot() {
  const columns = dotPlotColumns();
  const heads = columns.map(({ gene, type }) =>
    gene === undefined
      ? element("span", { className: "type", title: type }, type)
      : button({ title: gene, onclick: () => showGene(gene) }, gene),
  );
  byId("dot-genes").replaceChildren(...heads);

  const labels = content.rows.map((cluster) => {
    const text = names.labelOf(cluster);
    const className = names.discarded.has(cluster) ? "discarded" : "";
    return button({ className, title: text, onclick: () => chooseCluster(cluster) }, text);
  });
  byId("dot-clusters").replaceChildren(...labels);
  asOneTabStop(byId("dot-genes"));
  asOneTabStop(byId("dot-clusters"));
  showDotKey();
  const genes = columns.map(({ gene }) => gene);
  drawDots(byId("dots"), genes);
  listenToDots(byId("dots"), genes);
}

function showDotKey() {
  const sizes = KEY_SHARES.flatMap((share) => {
    const mark = swatch("#555d66", "swatch dot");
    mark.style.width = mark.style.height = `${2 * dotRadius(share)}px`;
    return [mark, percent(share)];
  });
  byId("dot-key").replaceChildren(
    element("span", {}, "Cells that have the gene:", ...sizes),
    element("span", {}, "Mean, as a share of the gene's highest: 0%", rampSwatch(), "100%"),
  );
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
    if (gene === undefined) return;
    const column = geneTable.columnOf.get(gene);
    const { shares } = geneTable.scaledMeans(column);
    rows.forEach((cluster, row) => {
      const radius = dotRadius(geneTable.at(cluster, column).expressed);
      pen.globalAlpha = names.discarded.has(cluster) ? DISCARDED_ALPHA : 1;
      pen.fillStyle = rampColor(shares[cluster] * (ABSENT - 1));
      pen.beginPath();
      pen.arc((place + 0.5) * DOT_STEP, (row + 0.5) * DOT_STEP, radius, 0, 2 * Math.PI);
      pen.fill();
    });
  });

  pen.globalAlpha = 1;
  pen.strokeStyle = "#1d4ed8";
  pen.strokeRect(dot.place * DOT_STEP, dot.row * DOT_STEP, DOT_STEP, DOT_STEP);
}

// A mouse, a finger or the arrow keys choose the dot whose numbers are shown.
function listenToDots(canvas, genes) {
  function show(place, row) {
    const [gene, cluster] = [genes[place], content.rows[row]];
    if (gene === undefined || cluster === undefined || (place === dot.place && row === dot.row)) return;
    dot = { place, row };
    const { expressed, mean } = geneTable.at(cluster, geneTable.columnOf.get(gene));
    const where = names.labelOf(cluster);
    canvas.title = `${gene} is in ${percent(expressed)} of ${where}, with a mean of ${roughly(mean)}`;
    byId("dot-value").textContent = canvas.title;
    drawDots(canvas, genes);
  }

  canvas.onpointermove = canvas.onpointerdown = ({ offsetX, offsetY }) =>
    show(Math.floor(offsetX / DOT_STEP), Math.floor(offsetY / DOT_STEP));
  canvas.onfocus = () => dot.row < 0 && show(genes.findIndex(Boolean), 0);
  canvas.onkeydown = (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    if (!step) return;
    event.preventDefault();
    const place = dot.place + step[0];
    show(genes[place] === undefined ? place + step[0] : place, dot.row + step[1]);
    byId("dot-genes").children[dot.place].scrollIntoView({ block: "nearest", inline: "nearest" });
    byId("dot-clusters").children[dot.row].scrollIntoView({ block: "nearest", inline: "nearest" });
  };
}
