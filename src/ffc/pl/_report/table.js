// The table of clusters, its order, and the tree beside it.

const SHOWN_MARKERS = 5;
const LONGEST_WORD = 22;
const rowOf = new Map();
const partsOfSplit = new Map();

// The checks that are about one cluster, the most urgent first.
function checksOf(cluster) {
  return content.checks.filter(({ clusters }) => clusters.includes(cluster));
}

function marksOf(cluster) {
  return checksOf(cluster).filter(({ marks }) => marks);
}

function addRow(index) {
  const cluster = content.clusters[index];
  const pick = button({ className: "pick" }, swatch(cluster.color), breakable(cluster.name));
  const marks = marksOf(index).map(({ words }) => `⚠ ${words}`);
  const doubts = doubtsOn(cluster).map(({ words }) => words).filter((words) => !marks.includes(`⚠ ${words}`));
  const reasons = doubts.length ? [element("span", { className: "doubts" }, doubts.join(", "))] : [];
  const genes = cluster.markers.slice(0, SHOWN_MARKERS).map(({ gene }) => gene);

  const cells = {
    pick: element("th", { scope: "row" }, pick),
    name: element("td", {}, element("div", { className: "growing" }, nameField(index)), ...acceptButton(index)),
    discard: element("td", { className: "discard" }, discardBox(index)),
    size: element("td", { className: "number" }, formatNumber(cluster.size)),
    pep: element("td", { className: "number" }, cluster.pep?.toFixed(2) ?? ""),
    marks: element("td", { className: "warning" }, marks.join(" "), ...reasons),
    genes: element("td", {}, genes.join(", ")),
  };
  for (const cell of Object.values(cells)) {
    cell.onclick = ({ shiftKey }) => (shiftKey ? compareWith(index) : chooseCluster(index));
  }

  const treeCell = element("td", { className: "tree" });
  const row = element("tr", {}, treeCell, ...Object.values(cells));
  rowOf.set(index, row);
  byId("rows").append(row);
}

// A long name such as 12+15+16 breaks after a plus, and not inside a number.
function breakable(name) {
  const pieces = name.split(/(?<=\+)/).flatMap((piece) => [piece, element("wbr", {})]);
  return element("span", {}, ...pieces.slice(0, -1));
}

// A text area, so that a long name wraps.
function nameField(index) {
  const field = element("textarea", {
    className: "name",
    rows: 1,
    ariaLabel: `Name of cluster ${content.clusters[index].name}`,
    spellcheck: false,
  });
  field.onfocus = () => {
    // A window that comes back into focus must not change what is chosen.
    if (!rowOf.get(index).classList.contains("chosen")) chooseCluster(index);
  };
  field.oninput = () => {
    changeNames([{ cluster: index, typed: field.value.replace(/[\r\n]+/g, " ") }], field);
    chooseCluster(index);
  };
  return field;
}

function discardBox(index) {
  const box = element("input", {
    type: "checkbox",
    className: "discards",
    ariaLabel: `Discard cluster ${content.clusters[index].name}`,
  });
  box.onchange = () => {
    changeNames([{ cluster: index, isDiscarded: box.checked }]);
    chooseCluster(index);
  };
  return box;
}

// Tab stops in one row alone, and the arrow keys go from row to row.
function listenToRows() {
  const rows = byId("rows");
  rows.addEventListener("focusin", ({ target }) => stopTabIn(target.closest("tr")));
  rows.addEventListener("keydown", (event) => {
    const { key, target } = event;
    if (event.isComposing) return; // These keys also pick among the letters of an input method.
    const column = `.${target.classList[0]}`;
    const isDown = key === "ArrowDown" || (key === "Enter" && column === ".name");
    if (!isDown && key !== "ArrowUp") return;
    event.preventDefault();

    let row = target.closest("tr");
    do row = isDown ? row.nextSibling : row.previousSibling;
    while (row && !row.querySelector(column));
    const next = row?.querySelector(column);
    next?.focus();
    if (column === ".pick") next?.click();
  });
  stopTabIn(rows.firstChild);
}

function stopTabIn(row) {
  for (const control of byId("rows").querySelectorAll("button, input, textarea")) {
    control.tabIndex = row.contains(control) ? 0 : -1;
  }
}

// Scroll the table alone, and no further than needed. `scrollIntoView` would move the page too.
function scrollToRow(row) {
  const table = byId("table");
  const top = row.offsetTop - table.querySelector("thead").offsetHeight;
  const bottom = row.offsetTop + row.offsetHeight - table.clientHeight + 1;
  table.scrollTop = Math.min(Math.max(table.scrollTop, bottom), top);
  if (!byId("rows").contains(document.activeElement)) stopTabIn(row);
}

function addSplit(split) {
  const path = document.createElementNS(byId("tree").namespaceURI, "path");
  path.setAttribute("class", split.evidence.replace(" ", "-"));
  byId("tree").append(path);

  const [top, middle, bottom] = split.bounds;
  const sides = [content.rows.slice(top, middle), content.rows.slice(middle, bottom)];
  const title = `Split of ${bottom - top} clusters. Evidence: ${split.evidence}`;
  const circle = button({ className: "split", title, ariaLabel: title });
  circle.onclick = () => choose({ sides, split });

  // In this row, the keyboard meets the circle between its two sides.
  rowOf.get(content.rows[middle]).firstChild.append(circle);
  partsOfSplit.set(split, { path, circle });
}

// Rows grow so that no text is cut off, so the tree follows their measured places.
function drawTree() {
  const rows = content.rows.map((cluster) => rowOf.get(cluster));
  const middles = rows.map((row) => row.offsetTop + row.offsetHeight / 2);
  const width = rows[0].firstChild.offsetWidth;

  function toPixels([x, row]) {
    const above = middles[Math.floor(row)];
    const below = middles[Math.ceil(row)];
    return { x: width + x * (width - 12), y: above + (below - above) * (row % 1) };
  }

  for (const [split, { path, circle }] of partsOfSplit) {
    const fork = toPixels(split.place);
    const [upper, lower] = split.ends.map(toPixels);
    path.setAttribute("d", `M${upper.x} ${upper.y}H${fork.x}V${lower.y}H${lower.x}`);
    circle.style.left = `${fork.x}px`;
    circle.style.top = `${fork.y}px`;
  }
}

// How each column compares two clusters, in the order that its first click gives.
const byText = (textOf) => (a, b) => textOf(a).localeCompare(textOf(b), "en", { numeric: true });
const byNumber = (numberOf) => (a, b) => numberOf(b) - numberOf(a);
const COMPARISONS = {
  tree: () => 0,
  cluster: byText((cluster) => content.clusters[cluster].name),
  name: byText((cluster) => names.typed[cluster]),
  size: byNumber((cluster) => content.clusters[cluster].size),
  pep: byNumber((cluster) => content.clusters[cluster].pep ?? -1),
  check: byNumber((cluster) => -(marksOf(cluster)[0]?.rank ?? content.checks.length + 9)),
};

// Clusters that need a decision come first, and then those with most reasons for doubt.
function listDoubtfulFirst() {
  for (const head of document.querySelectorAll("[data-sort]")) head.ariaSort = null;
  const nDoubts = content.clusters.map((cluster) => doubtsOn(cluster).length);
  const byDoubt = (a, b) => COMPARISONS.check(a, b) || nDoubts[b] - nDoubts[a] || COMPARISONS.pep(a, b);
  arrangeRows([...content.rows].sort(byDoubt), { isTree: false, showsDoubts: true });
}

function sortTable(head) {
  const column = head.dataset.sort;
  const first = ["cluster", "name", "tree"].includes(column) ? "ascending" : "descending";
  const isReversed = column !== "tree" && head.ariaSort === first;
  for (const other of document.querySelectorAll("[data-sort]")) other.ariaSort = null;
  const second = first === "ascending" ? "descending" : "ascending";
  head.ariaSort = isReversed ? second : first;

  const order = [...content.rows].sort(COMPARISONS[column]);
  if (isReversed) order.reverse();
  arrangeRows(order, { isTree: column === "tree" });
}

function arrangeRows(order, { isTree, showsDoubts = false }) {
  byId("sheet").classList.toggle("doubtful", showsDoubts);
  byId("rows").append(...order.map((cluster) => rowOf.get(cluster)));
  byId("sheet").classList.toggle("sorted", !isTree);
  byId("table").scrollTop = 0;
  stopTabIn(byId("rows").firstChild);
  drawTree();
}

function markChoice(choice) {
  const chosenClusters = new Set(choice?.sides.flat());
  for (const [index, row] of rowOf) {
    const isChosen = chosenClusters.has(index);
    row.classList.toggle("chosen", isChosen);
    row.querySelector(".pick").ariaPressed = String(isChosen && !choice.split);
  }
  for (const [split, { circle }] of partsOfSplit) {
    circle.ariaPressed = String(split === choice?.split);
  }
}

// A column is as wide as its longest word, so that none breaks.
function fitColumn(selector, texts) {
  const words = texts.flatMap((text) => text.split(/[\s+]+/));
  const letters = Math.min(Math.max(...words.map((word) => word.length)), LONGEST_WORD);
  document.querySelector(selector).style.setProperty("--letters", letters);
}

function showNamesInTable() {
  const suggested = content.clusters.map(({ suggestion }) => suggestion?.name ?? "");
  fitColumn("th.cluster", content.clusters.map(({ name }) => name));
  fitColumn("th.name", [...names.typed, ...suggested]);
  const uses = new Map();
  for (const index of names.kept) {
    uses.set(names.of(index), (uses.get(names.of(index)) ?? 0) + 1);
  }
  for (const [index, row] of rowOf) {
    const field = row.querySelector(".name");
    if (field.value !== names.typed[index]) field.value = names.typed[index];
    // The style sheet sizes the field by an invisible copy of its text.
    field.parentNode.dataset.text = field.value;
    field.classList.toggle("merged", uses.get(names.of(index)) > 1);
    row.classList.toggle("discarded", names.discarded.has(index));
    row.querySelector(".discards").checked = names.discarded.has(index);
  }
}
