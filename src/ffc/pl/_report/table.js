// The table of clusters, its order, and the tree beside it.

const SHOWN_MARKERS = 5;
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
  const genes = cluster.markers.slice(0, SHOWN_MARKERS).map(({ gene }) => gene);

  const cells = {
    pick: element("th", { scope: "row" }, pick),
    name: element("td", {}, nameField(index)),
    discard: element("td", { className: "discard" }, discardBox(index)),
    size: element("td", { className: "number" }, formatNumber(cluster.size)),
    pep: element("td", { className: "number" }, cluster.pep?.toFixed(2) ?? ""),
    marks: element("td", { className: "warning" }, marks.join(" ")),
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

function nameField(index) {
  const field = element("input", {
    className: "name",
    value: names.typed[index],
    ariaLabel: `Name of cluster ${content.clusters[index].name}`,
    spellcheck: false,
  });
  field.onfocus = () => chooseCluster(index);
  field.oninput = () => {
    names.set([index], field.value);
    showNames();
    chooseCluster(index);
  };
  field.onkeydown = ({ key, isComposing }) => {
    if (isComposing) return; // These keys also pick among the letters of an input method.
    const { nextSibling, previousSibling } = rowOf.get(index);
    const target = { Enter: nextSibling, ArrowDown: nextSibling, ArrowUp: previousSibling }[key];
    target?.querySelector(".name").focus();
  };
  return field;
}

function discardBox(index) {
  const box = element("input", {
    type: "checkbox",
    checked: names.discarded.has(index),
    ariaLabel: `Discard cluster ${content.clusters[index].name}`,
  });
  box.onchange = () => {
    names.discard(index, box.checked);
    showNames();
    chooseCluster(index);
  };
  return box;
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

function sortTable(head) {
  const column = head.dataset.sort;
  const first = ["cluster", "name", "tree"].includes(column) ? "ascending" : "descending";
  const isReversed = column !== "tree" && head.ariaSort === first;
  for (const other of document.querySelectorAll("[data-sort]")) other.ariaSort = null;
  const second = first === "ascending" ? "descending" : "ascending";
  head.ariaSort = isReversed ? second : first;

  const order = [...content.rows].sort(COMPARISONS[column]);
  if (isReversed) order.reverse();
  byId("rows").append(...order.map((cluster) => rowOf.get(cluster)));
  byId("sheet").classList.toggle("sorted", column !== "tree");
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

function showNames() {
  const uses = new Map();
  for (const index of names.kept) {
    uses.set(names.of(index), (uses.get(names.of(index)) ?? 0) + 1);
  }
  for (const [index, row] of rowOf) {
    const field = row.querySelector(".name");
    if (field.value !== names.typed[index]) field.value = names.typed[index];
    field.classList.toggle("merged", uses.get(names.of(index)) > 1);
    row.classList.toggle("discarded", names.discarded.has(index));
  }

  byId("call").value = names.asPython();
  const nUnnamed = names.kept.filter((index) => !names.typed[index].trim()).length;
  const counts =
    `${formatNumber(rowOf.size)} clusters become ${formatNumber(uses.size)}. ` +
    `Discarded: ${names.discarded.size}. Still without a name: ${nUnnamed}.`;
  const keeping = names.areKept
    ? "This browser keeps your names, but the file does not."
    : "This browser cannot keep your names over a reload.";
  byId("kept").textContent = `${counts} ${keeping}`;
}
