// The table, the tree and the details, and what links them to the plot. All names are set as text, never as HTML.

const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);
const { clusters, cells } = content;
const [ROW, TREE] = ["--row", "--tree"].map((name) => parseFloat(getComputedStyle(document.body).getPropertyValue(name)));
const names = new Names(content);
const plot = new Plot(byId("plot"), cells.axes, await unpack(cells.places, Uint16Array), await unpack(cells.clusters, Int32Array));
const rows = new Map(); // Of each cluster
const choices = [{ name: "Cluster" }, ...(cells.pep ? [cells.pep] : []), ...cells.columns, ...cells.genes];
let chosen = null; // { sides: [clusters, ...], split }
let coloring = null;

const count = (number) => number.toLocaleString("en");
const percent = (share) => `${Math.round(100 * share)}%`;
const sum = (values) => values.reduce((total, value) => total + value, 0);

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function swatch(background, className = "swatch") {
  const made = element("span", { className });
  made.style.background = background;
  return made;
}

// Why a cluster needs a second thought: a few words, and a sentence.
function doubts({ follows, own_genes, nearest, not_distinct_from, hides, confident, confused_with }) {
  return [
    follows && [`follows ${follows}`, `It follows ${follows}.`],
    own_genes === false && ["no own genes", `It and ${nearest} do not both have markers against the other.`],
    not_distinct_from && ["not distinct", `No evidence parts it from ${not_distinct_from}.`],
    hides === "gap" && ["hides a gap", "A gap lies inside it, so it may hold two types."],
    (confident ?? 1) < 0.5 && ["unsure cells", `Most of its cells could land elsewhere, above all in ${confused_with}.`],
  ].filter(Boolean);
}

// Colours

async function colorBy(index) {
  const choice = choices[index];
  const order = Array.from(plot.clusters.keys());
  let legend = [];
  let found = { order, color: (cell) => clusters[plot.clusters[cell]]?.color ?? GREY, text: () => "" };
  if (choice.labels) {
    const codes = await unpack(choice.values, Int32Array);
    const color = (cell) => (codes[cell] < 0 ? GREY : labelColor(codes[cell]));
    found = { order, color, text: (cell) => choice.labels[codes[cell]] ?? "no value" };
    legend = choice.labels.slice(0, 250).map((label, code) => element("span", {}, swatch(labelColor(code)), label));
  } else if (choice.bounds) {
    const steps = await unpack(choice.values, Uint8Array);
    const colors = [...Array.from({ length: ABSENT }, (_, step) => rampColor(step)), "#7fb7d9"];
    const [low, high] = choice.bounds;
    const value = (step) => count(Number((low + ((high - low) * step) / (ABSENT - 1)).toPrecision(2)));
    const text = (cell) => (steps[cell] === ABSENT ? "no value" : value(steps[cell]));
    order.sort((a, b) => ((steps[a] + 1) % 256) - ((steps[b] + 1) % 256));
    found = { order, color: (cell) => colors[steps[cell]], text, isValue: true };
    const ramp = swatch(`linear-gradient(to right, ${RAMP.map((color) => `rgb(${color})`)})`, "swatch ramp");
    legend = [element("span", {}, `${choice.name}: ${value(0)}`, ramp, `${value(ABSENT - 1)} or more`)];
    if (steps.includes(ABSENT)) legend.push(element("span", {}, swatch(colors[ABSENT]), "no value"));
  }
  if (Number(byId("color").value) !== index) return; // The reader has chosen again meanwhile.
  coloring = found;
  byId("legend").replaceChildren(...legend);
  draw();
}

function draw() {
  const sides = new Map(chosen?.sides.flatMap((side, number) => side.map((cluster) => [cluster, number])));
  plot.draw(coloring, sides, (cluster) => names.of(cluster));
}

// What is chosen

function geneButton(gene, note = "") {
  const index = choices.indexOf(cells.genes.find(({ name }) => name === gene));
  if (index < 0) return element("span", { className: "gene", title: note }, gene);
  const onclick = () => colorBy((byId("color").value = index));
  return element("button", { type: "button", className: "gene", title: `${note}Colour the cells by it.`, onclick }, gene);
}

function describe(members, markers) {
  const size = sum(members.map((cluster) => clusters[cluster].size));
  const judged = members.map((cluster) => clusters[cluster]).filter(({ pep }) => pep != null);
  const mean = (name) => sum(judged.map((own) => own[name] * own.size)) / sum(judged.map((own) => own.size));
  const sureness = judged.length ? ` Mean PEP ${mean("pep").toFixed(2)}; ${percent(mean("confident"))} are confident.` : "";
  const parts = [element("p", {}, `${count(size)} cells.${sureness}`)];
  if (content.source) parts.push(element("p", {}, "Markers: ", ...(markers.length ? markers : ["none"])));
  if (content.sample !== null) {
    const mix = cells.columns
      .find(({ name }) => name === content.sample)
      .labels.map((label, code) => ({ label, code, share: sum(members.map((cluster) => clusters[cluster].mix[code])) / size }))
      .filter(({ share }) => share > 0)
      .sort((a, b) => b.share - a.share);
    const text = mix.slice(0, 5).map(({ label, share }) => `${label} ${percent(share)}`);
    const bar = mix.map(({ code, share }) => Object.assign(swatch(labelColor(code), ""), { share }));
    for (const part of bar) part.style.width = `${100 * part.share}%`;
    const more = mix.length > 5 ? `, and ${mix.length - 5} more` : "";
    parts.push(element("p", {}, `${content.sample}: ${text.join(", ")}${more}`), element("div", { className: "bar" }, ...bar));
  }
  return parts;
}

function details() {
  if (!chosen) {
    return [element("p", {}, "Choose a cluster, in the table or the plot, or a split, by its circle in the tree. Then type its name.")];
  }
  const warning = (text) => element("p", { className: "warning" }, `⚠ ${text}`);
  const { split, sides } = chosen;
  if (split) {
    const listed = (side) => side.slice(0, 6).map((cluster) => names.of(cluster)).join(" · ") + (side.length > 6 ? " …" : "");
    return [
      element("h2", {}, `A split. Evidence: ${split.evidence}`),
      split.follows ? warning(`It follows ${split.follows}.`) : element("p", {}, "It follows no column that was checked."),
      ...sides.flatMap((side, number) => [
        element("h2", {}, `${["■ Upper", "+ Lower"][number]} side: ${listed(side)}`),
        ...describe(side, split.markers[number].map((gene) => geneButton(gene))),
      ]),
    ];
  }
  const [[cluster]] = sides;
  const own = clusters[cluster];
  const merged = names.mergedWith(cluster).map(({ name }) => name);
  const markers = own.markers.map(({ gene, expressed, expressed_rest }) =>
    geneButton(gene, `In ${percent(expressed)} of these cells, and ${percent(expressed_rest)} of the others. `),
  );
  return [
    element("h2", {}, `Cluster ${own.name}${names.of(cluster) === own.name ? "" : `: ${names.of(cluster)}`}`),
    ...(merged.length ? [element("p", {}, `Its name merges it with ${merged.join(" · ")}.`)] : []),
    ...describe([cluster], markers),
    ...doubts(own).map(([, sentence]) => warning(sentence)),
    element("p", {}, `${own.follows ? "" : "It follows no column that was checked. "}${own.nearest ? `Nearest: ${own.nearest}.` : ""}`),
  ];
}

function choose(choice) {
  chosen = choice;
  const members = new Set(choice?.sides.flat());
  for (const [cluster, row] of rows) {
    row.classList.toggle("chosen", members.has(cluster));
    row.querySelector(".pick").ariaPressed = String(members.has(cluster) && !choice.split);
  }
  for (const split of content.splits) split.button.ariaPressed = String(split === choice?.split);
  byId("detail").replaceChildren(...details());
  draw();
}

// The table and the tree

function showNames() {
  const uses = new Map();
  for (const cluster of rows.keys()) uses.set(names.of(cluster), (uses.get(names.of(cluster)) ?? 0) + 1);
  for (const [cluster, row] of rows) row.querySelector("input").classList.toggle("merged", uses.get(names.of(cluster)) > 1);
  byId("call").value = names.call();
  const keeping = names.kept ? "This browser keeps them, but the file does not." : "This browser cannot keep them over a reload.";
  byId("kept").textContent = `${count(clusters.length)} clusters become ${count(uses.size)}. ${keeping}`;
}

function addRow(cluster) {
  const own = clusters[cluster];
  const pick = () => choose({ sides: [[cluster]] });
  const input = element("input", { value: names.typed[cluster], ariaLabel: `Name of cluster ${own.name}`, spellcheck: false });
  input.onfocus = pick;
  input.oninput = () => {
    names.set(cluster, input.value);
    showNames();
    pick();
  };
  input.onkeydown = ({ key, isComposing }) => {
    const next = { Enter: row.nextSibling, ArrowDown: row.nextSibling, ArrowUp: row.previousSibling }[key];
    if (!isComposing) next?.querySelector("input").focus();
  };
  const checks = doubts(own).map(([words]) => words).join("; ");
  const genes = own.markers.map(({ gene }) => gene).join(", ");
  const row = element(
    "tr",
    {},
    element("td"),
    element("th", { scope: "row" }, element("button", { type: "button", className: "pick", title: own.name }, swatch(own.color), own.name)),
    element("td", {}, input),
    element("td", { className: "number" }, count(own.size)),
    element("td", { className: "number" }, own.pep?.toFixed(2) ?? ""),
    element("td", { className: "warning", title: checks }, checks && `⚠ ${checks}`),
    element("td", { title: genes }, genes),
  );
  for (const cell of [...row.children].slice(1)) cell.onclick = pick;
  rows.set(cluster, row);
  byId("rows").append(row);
}

function addSplit(split) {
  const [top, middle, bottom] = split.bounds;
  const [[x, y], upper, lower] = [split.place, ...split.ends].map(([across, row]) => [TREE + across * (TREE - 12), (row + 0.5) * ROW]);
  const path = document.createElementNS(byId("tree").namespaceURI, "path");
  path.setAttribute("d", `M${upper[0]} ${upper[1]}H${x}V${lower[1]}H${lower[0]}`);
  path.setAttribute("class", split.evidence.replace(" ", "-"));
  byId("tree").append(path);
  const sides = [content.rows.slice(top, middle), content.rows.slice(middle, bottom)];
  const title = `Split of ${bottom - top} clusters. Evidence: ${split.evidence}`;
  split.button = element("button", { type: "button", className: "split", title, ariaLabel: title, onclick: () => choose({ sides, split }) });
  Object.assign(split.button.style, { left: `${x}px`, top: `${ROW + y}px` });
  rows.get(content.rows[middle]).firstChild.append(split.button); // So the keyboard meets it between its sides.
}

// Start

content.rows.forEach(addRow);
content.splits.forEach(addSplit);
const option = (choice) => element("option", { value: choices.indexOf(choice) }, choice.name);
const groups = { Columns: cells.columns, Markers: [...cells.genes].sort((a, b) => a.name.localeCompare(b.name)) };
byId("color").append(
  ...choices.slice(0, cells.pep ? 2 : 1).map(option),
  ...Object.entries(groups).flatMap(([label, own]) => (own.length ? [element("optgroup", { label }, ...own.map(option))] : [])),
);
byId("color").onchange = () => colorBy(Number(byId("color").value));
byId("clear").onclick = () => choose(null);
document.onkeydown = ({ key }) => void (key === "Escape" && choose(null));
byId("plot").onclick = ({ offsetX, offsetY }) => {
  const cluster = plot.clusters[plot.cellAt(offsetX, offsetY)] ?? -1;
  choose(cluster < 0 ? null : { sides: [[cluster]] });
  rows.get(cluster)?.scrollIntoView({ block: "nearest" });
};
byId("plot").onmousemove = ({ offsetX, offsetY }) => {
  const cell = plot.cellAt(offsetX, offsetY);
  const cluster = plot.clusters[cell] >= 0 ? names.of(plot.clusters[cell]) : "no cluster";
  byId("hover").textContent = cell < 0 ? "" : [cluster, coloring?.text(cell)].filter(Boolean).join(": ");
};
byId("copy").onclick = async () => {
  byId("call").select();
  const copied = await navigator.clipboard?.writeText(names.call()).then(() => true, () => false);
  byId("done").textContent = copied ? "Copied." : "The call is selected. Copy it with the keyboard.";
};
byId("download").onclick = () => {
  const href = URL.createObjectURL(new Blob([names.csv()], { type: "text/csv;charset=utf-8" }));
  element("a", { href, download: "cluster_names.csv" }).click();
};

const flagged = clusters.filter((own) => doubts(own).length).length;
const columns = cells.columns.map(({ name }) => name).join(", ") || "none";
const settings = Object.entries(content.settings).map(([name, value]) => `${name} = ${value}`);
byId("counts").textContent = `${count(content.nCells)} cells in ${count(clusters.length)} clusters. ⚠ marks ${flagged} to check.`;
byId("notes").textContent = content.notes.join(" ");
byId("holds").textContent =
  `This file holds the table and the tree; and for ${count(plot.clusters.length)} cells their place, cluster${cells.pep ? ", PEP" : ""} ` +
  `and values of ${count(cells.genes.length)} markers. Its columns of obs: ${columns}. It holds no cell names, and contacts no host.`;
byId("settings").textContent =
  `Written by ffc ${content.version}. ${content.source && `Markers are from ${content.source}. `}` +
  `Settings of ${content.key}: ${settings.join(", ") || "not recorded"}.`;
showNames();
await colorBy(0);
choose(null);
new ResizeObserver(draw).observe(byId("plot"));
document.body.dataset.ready = "true";
