// The state of the page, and what links the plot, the table and the details.

const content = JSON.parse(byId("content").textContent);
const names = new Names(content);
const plot = new Plot(
  byId("plot"),
  content.cells.axes,
  await unpack(content.cells.places, Uint16Array),
  await unpack(content.cells.clusters, Int32Array),
);

const ownColorChoices = [{ name: "Cluster" }];
if (content.cells.pep) ownColorChoices.push(content.cells.pep);
const colorChoices = [...ownColorChoices, ...content.cells.columns, ...content.cells.genes];

// What is chosen: `sides` lists one cluster, or those on the two sides of a `split`.
let chosen = null;
let coloring = null;

function draw() {
  const sideOf = new Map();
  chosen?.sides.forEach((side, number) => {
    for (const cluster of side) sideOf.set(cluster, number);
  });
  plot.draw(coloring, sideOf, (cluster) => names.of(cluster));
}

function choose(choice) {
  chosen = choice;
  markChoice(choice);
  byId("detail").replaceChildren(...describeChoice(choice));
  draw();
}

function chooseCluster(cluster) {
  choose({ sides: [[cluster]] });
}

async function colorBy(index) {
  byId("color").value = index;
  const choice = colorChoices[index];
  let ready;
  if (choice.labels) ready = await colorByLabels(choice);
  else if (choice.bounds) ready = await colorByNumbers(choice);
  else ready = colorByCluster(plot.clusters, content.clusters);

  if (Number(byId("color").value) !== index) return; // The reader has chosen again meanwhile.
  coloring = ready;
  byId("legend").replaceChildren(...coloring.legend);
  draw();
}

function fillColorMenu() {
  const menu = byId("color");
  const option = (choice) => element("option", { value: colorChoices.indexOf(choice) }, choice.name);
  menu.append(...ownColorChoices.map(option));

  const genes = [...content.cells.genes].sort((a, b) => a.name.localeCompare(b.name));
  for (const [label, choices] of [["Columns", content.cells.columns], ["Markers", genes]]) {
    if (choices.length) menu.append(element("optgroup", { label }, ...choices.map(option)));
  }
  menu.onchange = () => colorBy(Number(menu.value));
}

function listenToPlot() {
  byId("clear").onclick = () => choose(null);
  document.addEventListener("keydown", ({ key }) => {
    if (key === "Escape") choose(null);
  });

  byId("plot").onclick = ({ offsetX, offsetY }) => {
    const cluster = plot.clusters[plot.cellAt(offsetX, offsetY)] ?? -1;
    if (cluster < 0) {
      choose(null);
      return;
    }
    chooseCluster(cluster);
    rowOf.get(cluster).scrollIntoView({ block: "nearest" });
  };
  byId("plot").onmousemove = ({ offsetX, offsetY }) => {
    byId("hover").textContent = describeCell(plot.cellAt(offsetX, offsetY));
  };
}

function describeCell(cell) {
  if (cell < 0) return "";
  const cluster = plot.clusters[cell];
  const name = cluster < 0 ? "no cluster" : names.of(cluster);
  const value = coloring?.text(cell);
  return value ? `${name}: ${value}` : name;
}

async function copyCall() {
  byId("call").select();
  try {
    await navigator.clipboard.writeText(names.asPython());
    byId("done").textContent = "Copied.";
  } catch {
    byId("done").textContent = "The call is selected. Copy it with the keyboard.";
  }
}

function downloadCsv() {
  const file = new Blob([names.asCsv()], { type: "text/csv;charset=utf-8" });
  element("a", { href: URL.createObjectURL(file), download: "cluster_names.csv" }).click();
}

function describePage() {
  const { clusters, cells } = content;
  const nFlagged = clusters.filter((cluster) => warningsOf(cluster).length).length;
  byId("counts").textContent =
    `${formatNumber(content.nCells)} cells in ${formatNumber(clusters.length)} clusters. ` +
    `⚠ marks ${nFlagged} to check.`;
  byId("notes").textContent = content.notes.join(" ");

  const columns = cells.columns.map(({ name }) => name).join(", ") || "none";
  const perCell = cells.pep ? "place, cluster, PEP" : "place, cluster";
  byId("holds").textContent =
    `This file holds the table and the tree; and for ${formatNumber(plot.clusters.length)} cells ` +
    `their ${perCell} and values of ${formatNumber(cells.genes.length)} markers. ` +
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
listenToPlot();
byId("copy").onclick = copyCall;
byId("download").onclick = downloadCsv;
describePage();
showNames();

await colorBy(0);
choose(null);
new ResizeObserver(draw).observe(byId("plot"));
document.body.dataset.ready = "true";
