// The table of clusters, and the tree beside it.

function cssPixels(name) {
  return parseFloat(getComputedStyle(document.body).getPropertyValue(name));
}

const ROW_HEIGHT = cssPixels("--row");
const TREE_WIDTH = cssPixels("--tree");
const rowOf = new Map();
const buttonOfSplit = new Map();

function addRow(index) {
  const cluster = content.clusters[index];
  const pick = button(
    { className: "pick", title: cluster.name },
    swatch(cluster.color),
    cluster.name,
  );
  const warnings = warningsOf(cluster).map(({ words }) => words).join("; ");
  const genes = cluster.markers.map(({ gene }) => gene).join(", ");

  const cells = [
    element("th", { scope: "row" }, pick),
    element("td", {}, nameField(index)),
    element("td", { className: "number" }, formatNumber(cluster.size)),
    element("td", { className: "number" }, cluster.pep?.toFixed(2) ?? ""),
    element("td", { className: "warning", title: warnings }, warnings && `⚠ ${warnings}`),
    element("td", { title: genes }, genes),
  ];
  for (const cell of cells) cell.onclick = () => chooseCluster(index);

  const treeCell = element("td");
  const row = element("tr", {}, treeCell, ...cells);
  rowOf.set(index, row);
  byId("rows").append(row);
}

function nameField(index) {
  const field = element("input", {
    value: names.typed[index],
    ariaLabel: `Name of cluster ${content.clusters[index].name}`,
    spellcheck: false,
  });
  field.onfocus = () => chooseCluster(index);
  field.oninput = () => {
    names.set(index, field.value);
    showNames();
    chooseCluster(index);
  };
  field.onkeydown = ({ key, isComposing }) => {
    if (isComposing) return; // These keys also pick among the letters of an input method.
    const { nextSibling, previousSibling } = rowOf.get(index);
    const target = { Enter: nextSibling, ArrowDown: nextSibling, ArrowUp: previousSibling }[key];
    target?.querySelector("input").focus();
  };
  return field;
}

// From a place in the tree's layout to pixels.
function treePoint([x, row]) {
  return { x: TREE_WIDTH + x * (TREE_WIDTH - 12), y: (row + 0.5) * ROW_HEIGHT };
}

function addSplit(split) {
  const fork = treePoint(split.place);
  const [upper, lower] = split.ends.map(treePoint);
  const path = document.createElementNS(byId("tree").namespaceURI, "path");
  path.setAttribute("d", `M${upper.x} ${upper.y}H${fork.x}V${lower.y}H${lower.x}`);
  path.setAttribute("class", split.evidence.replace(" ", "-"));
  byId("tree").append(path);

  const [top, middle, bottom] = split.bounds;
  const sides = [content.rows.slice(top, middle), content.rows.slice(middle, bottom)];
  const title = `Split of ${bottom - top} clusters. Evidence: ${split.evidence}`;
  const circle = button({ className: "split", title, ariaLabel: title });
  circle.onclick = () => choose({ sides, split });
  circle.style.left = `${fork.x}px`;
  circle.style.top = `${ROW_HEIGHT + fork.y}px`;
  buttonOfSplit.set(split, circle);

  // In this row, the keyboard meets the circle between its two sides.
  rowOf.get(content.rows[middle]).firstChild.append(circle);
}

function markChoice(choice) {
  const chosenClusters = new Set(choice?.sides.flat());
  for (const [index, row] of rowOf) {
    const isChosen = chosenClusters.has(index);
    row.classList.toggle("chosen", isChosen);
    row.querySelector(".pick").ariaPressed = String(isChosen && !choice.split);
  }
  for (const [split, circle] of buttonOfSplit) {
    circle.ariaPressed = String(split === choice?.split);
  }
}

function showNames() {
  const uses = new Map();
  for (const index of rowOf.keys()) {
    const name = names.of(index);
    uses.set(name, (uses.get(name) ?? 0) + 1);
  }
  for (const [index, row] of rowOf) {
    row.querySelector("input").classList.toggle("merged", uses.get(names.of(index)) > 1);
  }

  byId("call").value = names.asPython();
  const counts = `${formatNumber(rowOf.size)} clusters become ${formatNumber(uses.size)}.`;
  const keeping = names.areKept
    ? "This browser keeps them, but the file does not."
    : "This browser cannot keep them over a reload.";
  byId("kept").textContent = `${counts} ${keeping}`;
}
