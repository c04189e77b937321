// The state of the page, and what links the plot, the table and the details.

const content = JSON.parse(byId("content").textContent);
const names = new Names(content);
const geneTable = await GeneTable.unpack(content.geneTable);
const view = new View(byId("plot"), () => requestAnimationFrame(draw), onPlotClick);
const plot = new Plot(
  byId("plot"),
  view,
  content.cells.axes,
  await unpack(content.cells.places, Uint16Array),
  await unpack(content.cells.clusters, Int32Array),
);

const ownColorChoices = [{ name: "Cluster" }];
if (content.cells.pep) ownColorChoices.push(content.cells.pep);
const colorChoices = [...ownColorChoices, ...content.cells.columns, ...content.cells.genes];

// What is chosen: `sides` lists one cluster, two to compare, or those on the two sides of a `split`.
let chosen = null;
let coloring = null;
// The gene that colours the cells, if one does.
let shownGene = null;

function draw() {
  if (!coloring) return;
  const sideOf = new Map();
  chosen?.sides.forEach((side, number) => {
    for (const cluster of side) sideOf.set(cluster, number);
  });
  const tops = shownGene === null ? [] : geneTable.topClusters(geneTable.columnOf.get(shownGene));
  plot.draw(coloring, sideOf, new Set(tops.map(({ cluster }) => cluster)));
}

function choose(choice) {
  chosen = choice;
  markChoice(choice);
  byId("detail").replaceChildren(...describeChoice(choice));
  if (choice && !choice.split) {
    const [cluster] = choice.sides.at(-1);
    scrollToRow(rowOf.get(cluster));
    plot.bringIntoView(cluster);
  }
  draw();
}

function chooseCluster(cluster) {
  choose({ sides: [[cluster]] });
}

function compareWith(cluster) {
  const first = chosen && !chosen.split ? chosen.sides[0][0] : cluster;
  choose({ sides: first === cluster ? [[cluster]] : [[first], [cluster]] });
}

async function colorBy(index) {
  byId("color").value = index;
  const choice = colorChoices[index];
  noteGene(content.cells.genes.includes(choice) ? choice.name : null);
  let ready;
  if (choice.labels) ready = await colorByLabels(choice);
  else if (choice.bounds) ready = await colorByNumbers(choice);
  else ready = colorByCluster(plot.clusters, content.clusters);

  if (byId("color").value !== String(index)) return; // The reader has chosen again meanwhile.
  useColoring(ready);
}

function noteGene(gene) {
  shownGene = gene;
  byId("found").replaceChildren(...(gene === null ? [] : describeTopClusters(gene)));
}

function useColoring(ready) {
  coloring = ready;
  byId("legend").replaceChildren(...coloring.legend);
  draw();
}

function showGene(gene) {
  const values = content.cells.genes.find(({ name }) => name === gene);
  if (values) {
    colorBy(colorChoices.indexOf(values));
    return;
  }
  byId("color").selectedIndex = -1;
  noteGene(gene);
  useColoring(colorByClusterMeans(gene, plot.clusters));
}

function fillColorMenu() {
  const menu = byId("color");
  const option = (choice) => element("option", { value: colorChoices.indexOf(choice) }, choice.name);
  menu.append(...ownColorChoices.map(option));

  const genes = [...content.cells.genes].sort((a, b) => a.name.localeCompare(b.name));
  for (const [label, choices] of [["Columns", content.cells.columns], ["Genes", genes]]) {
    if (choices.length) menu.append(element("optgroup", { label }, ...choices.map(option)));
  }
  menu.onchange = () => colorBy(Number(menu.value));
}

function listenToPlot() {
  byId("clear").onclick = () => {
    view.reset();
    choose(null);
  };
  byId("zoom-in").onclick = () => view.zoomBy(ZOOM_STEP);
  byId("zoom-out").onclick = () => view.zoomBy(1 / ZOOM_STEP);
  byId("plot").onmousemove = ({ offsetX, offsetY }) => {
    byId("hover").textContent = describeCell(plot.cellAt(offsetX, offsetY));
  };
}

function onPlotClick({ offsetX, offsetY, shiftKey }) {
  const cluster = plot.nameAt(offsetX, offsetY) ?? plot.clusters[plot.cellAt(offsetX, offsetY)] ?? -1;
  if (cluster < 0) choose(null);
  else if (shiftKey) compareWith(cluster);
  else chooseCluster(cluster);
}

function describeCell(cell) {
  if (cell < 0) return "";
  const cluster = plot.clusters[cell];
  const name = cluster < 0 ? "no cluster" : names.labelOf(cluster);
  const value = coloring?.text(cell);
  return value ? `${name}: ${value}` : name;
}

function showTab(showsDots) {
  byId("table").hidden = showsDots;
  byId("dot-plot").hidden = !showsDots;
  byId("table-tab").ariaPressed = String(!showsDots);
  byId("dots-tab").ariaPressed = String(showsDots);
  if (showsDots) showDotPlot();
  else if (chosen) scrollToRow(rowOf.get(chosen.sides[0][0]));
}

function listenToKeys() {
  document.addEventListener("keydown", (event) => {
    if (event.key === "Escape") choose(null);
    const isTyping = event.target.matches("textarea, select, input:not([type=checkbox])");
    if (event.key === "/" && !isTyping) {
      event.preventDefault();
      byId("search").select();
      byId("search").focus();
    }
  });
  byId("to-table").onclick = () => {
    showTab(false);
    byId("rows").querySelector(".name[tabindex='0']").focus();
  };
}

function listenToTable() {
  listenToRows();
  byId("doubtful").onclick = () => {
    showTab(false);
    listDoubtfulFirst();
  };
  for (const head of document.querySelectorAll("[data-sort]")) {
    head.querySelector("button").onclick = () => sortTable(head);
  }
  byId("table-tab").onclick = () => showTab(false);
  byId("dots-tab").onclick = () => showTab(true);
  byId("dots-tab").hidden = !geneTable.names.length;
}

function describePage() {
  const { clusters, cells } = content;
  byId("counts").textContent =
    `${formatNumber(content.nCells)} cells in ${formatNumber(clusters.length)} clusters`;
  byId("notes").textContent = content.notes.join(" ");
  byId("checks").hidden = !content.checks.length;
  byId("check-list").append(...content.checks.map(describeCheck));
  asOneTabStop(byId("check-list"));

  const columns = cells.columns.map(({ name }) => name).join(", ") || "none";
  const perCell = cells.pep ? "place, cluster, PEP" : "place, cluster";
  byId("holds").textContent =
    `This file holds the table and the tree; each cluster's mean of ` +
    `${formatNumber(geneTable.names.length)} genes; and for ${formatNumber(plot.clusters.length)} ` +
    `cells their ${perCell} and values of ${formatNumber(cells.genes.length)} genes. ` +
    `Its columns of obs: ${columns}. It holds no cell names, and contacts no host.`;

  const settings = Object.entries(content.settings).map(([name, value]) => `${name} = ${value}`);
  const source = content.source ? `Markers are from ${content.source}. ` : "";
  byId("settings").textContent =
    `Written by ffc ${content.version}. ${source}` +
    `Settings of ${content.key}: ${settings.join(", ") || "not recorded"}.`;
}

content.rows.forEach(addRow);
content.splits.forEach(addSplit);
fillColorMenu();
listenToSearch();
listenToPlot();
listenToTable();
listenToNames();
listenToKeys();
describePage();
showNames();
drawTree();

await colorBy(0);
choose(null);
new ResizeObserver(draw).observe(byId("plot"));
new ResizeObserver(drawTree).observe(byId("rows"));
document.body.dataset.ready = "true";
