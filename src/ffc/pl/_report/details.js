// What the page says of the checks, and of the chosen cluster, pair or split.

const SHOWN_SAMPLES = 5;
const SHOWN_CLUSTERS = 6;
// A difference of this many standard deviations parts two clusters by itself.
const CLEAR_EFFECT = 3;

function describeCheck({ words, meaning, advice, clusters }) {
  const picks = clusters.map((cluster) =>
    button({ className: "gene", onclick: () => chooseCluster(cluster) }, content.clusters[cluster].name),
  );
  const heading = element("span", { className: "warning" }, `⚠ ${words}: `);
  return element("li", {}, heading, ...picks, ` ${meaning} ${advice}`);
}

function warning(text) {
  return element("p", { className: "warning" }, `⚠ ${text}`);
}

// What is worth knowing of a cluster, but needs no decision.
function remarksOn(cluster) {
  const remarks = [];
  if (cluster.rare && cluster.mix) {
    const having = cluster.mix.filter(Boolean).length;
    remarks.push(`It is found in ${having} of the ${cluster.mix.length} values of ${content.sample}.`);
  }
  if (cluster.follows) remarks.push(`It follows ${cluster.follows}.`);
  if (cluster.between) remarks.push(`It lies between ${cluster.between}.`);
  return [...remarks, ...doubtsOn(cluster).map(({ sentence }) => sentence)];
}

function describeChoice(choice) {
  if (!choice) {
    const advice =
      "Choose a cluster in the table or the plot, read its markers, and type its name. " +
      "Shift-click a second one to see what parts them. " +
      "Choose a circle in the tree to name a whole branch.";
    return [paragraph(advice)];
  }
  if (choice.split) return describeSplit(choice.split, choice.sides);
  const [first, second] = choice.sides.flat();
  return second === undefined ? describeCluster(first) : describePair(first, second);
}

function describeCluster(index) {
  const cluster = content.clusters[index];
  const parts = [element("h2", {}, `Cluster ${names.labelOf(index)}`)];

  const merged = names.mergedWith(index).map((other) => content.clusters[other].name);
  if (merged.length) parts.push(paragraph(`Its name merges it with ${merged.join(" · ")}.`));
  if (names.discarded.has(index)) parts.push(paragraph("It is discarded: its cells get no label."));

  const markers = cluster.markers.map(({ gene, expressed, expressed_rest }) => {
    const here = percent(expressed);
    const elsewhere = percent(expressed_rest);
    return geneButton(gene, `In ${here} of these cells, and ${elsewhere} of the others. `);
  });
  parts.push(...checksOf(index).map(({ meaning, advice }) => warning(`${meaning} ${advice}`)));
  parts.push(paragraph(remarksOn(cluster).join(" ")), ...describeSuggestion(cluster));
  parts.push(...describeCells([cluster], markers), ...compareMenu(index));
  return parts;
}

function compareMenu(index, other = "") {
  if (!geneTable.names.length || content.clusters.length < 2) return [];
  const options = content.rows
    .filter((cluster) => cluster !== index)
    .map((cluster) => {
      const isNearest = content.clusters[cluster].name === content.clusters[index].nearest;
      const text = names.labelOf(cluster) + (isNearest ? " (nearest)" : "");
      return element("option", { value: cluster }, text);
    });
  const menu = element("select", { id: "compare" }, element("option", { value: "" }), ...options);
  menu.value = other;
  menu.onchange = () => {
    compareWith(menu.value === "" ? index : Number(menu.value));
    byId("compare").focus();
  };
  return [paragraph(element("label", {}, "Compare with ", menu))];
}

function describePair(first, second) {
  const parts = compareMenu(first, second);
  const sides = [["■", first, second], ["+", second, first]];
  const higher = sides.map(([, cluster, other]) => geneTable.higherIn(cluster, other));
  // Both sides have one scale, on which a difference within the cells' own spread stays short.
  const longest = Math.max(...higher.flat().map(({ effect }) => effect), CLEAR_EFFECT);

  sides.forEach(([mark, cluster], side) => {
    const rows = higher[side].flatMap(({ gene, effect, here, there }) => {
      const bar = swatch("#1d4ed8", "effect");
      bar.style.width = `${(70 * effect) / longest}%`;
      return [
        geneButton(gene),
        element("small", {}, bar, ` ${effect.toFixed(1)}`),
        element("small", {}, `${percent(here.expressed)} against ${percent(there.expressed)}`),
      ];
    });
    parts.push(element("h2", {}, `${mark} Higher in ${names.labelOf(cluster)}`));
    const list = element("div", { className: "differences" }, ...rows);
    asOneTabStop(list);
    parts.push(rows.length ? list : paragraph("No gene."));
  });
  const key =
    "A bar is the difference of the means, in standard deviations: under 1, the two overlap widely. " +
    "The shares are of the cells that have the gene.";
  return [...parts, paragraph(key)];
}

// A split's panel is not built anew when names change, or its fields would lose the focus.
function following(made, follow) {
  made.classList.add("follows");
  made.follow = follow;
  follow();
  return made;
}

function showNamesInDetail() {
  const detail = byId("detail");
  if (chosen?.split) {
    for (const part of detail.querySelectorAll(".follows")) part.follow();
    return;
  }
  const controls = () => [...detail.querySelectorAll("button, select")];
  const focused = controls().indexOf(document.activeElement);
  detail.replaceChildren(...describeChoice(chosen));
  controls()[focused]?.focus();
}

// Emptying the field gives the clusters back the names that they had, unless it showed that name.
function branchField(text, clusters) {
  const field = element("input", { spellcheck: false });
  let shown = "";
  let before = [];
  field.oninput = () => {
    if (names.lastSource !== field) {
      names.load();
      before = names.typed.map((typed) => (typed === shown ? "" : typed));
    }
    changeNames(clusters.map((cluster) => ({ cluster, typed: field.value || before[cluster] })), field);
  };
  following(field, () => {
    if (names.lastSource === field) return; // It is being typed in.
    const typed = new Set(clusters.map((cluster) => names.typed[cluster]));
    field.value = shown = typed.size === 1 ? [...typed][0] : "";
  });
  return paragraph(element("label", {}, `${text} `, field));
}

function describeSplit(split, sides) {
  const parts = [element("h2", {}, `A split. Evidence: ${split.evidence}`)];
  parts.push(branchField("Name the whole branch", sides.flat()));
  if (split.follows) parts.push(paragraph(`It follows ${split.follows}.`));

  ["■ Upper", "+ Lower"].forEach((heading, number) => {
    const side = sides[number];
    const more = side.length > SHOWN_CLUSTERS ? " …" : "";
    const title = element("h2");
    const follow = () => {
      const listed = side.slice(0, SHOWN_CLUSTERS).map((index) => names.markedOf(index));
      title.textContent = `${heading} side: ${listed.join(" · ")}${more}`;
    };
    parts.push(following(title, follow));

    const clusters = side.map((index) => content.clusters[index]);
    const markers = split.markers[number].map((gene) => geneButton(gene));
    parts.push(...describeCells(clusters, markers), branchField("Name this side", side));
  });
  return parts;
}

// The size, confidence, markers and samples of some clusters together.
function describeCells(clusters, markers) {
  const size = sum(clusters.map((cluster) => cluster.size));
  const parts = [paragraph(`${formatNumber(size)} cells.${describeConfidence(clusters)}`)];
  if (content.source) {
    const list = paragraph("Markers: ", ...(markers.length ? markers : ["none"]));
    asOneTabStop(list);
    parts.push(list);
  }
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
  if (!geneTable.columnOf.has(gene)) return element("span", { className: "gene", title: note }, gene);
  const onclick = () => showGene(gene);
  return button({ className: "gene", title: `${note}Colour the cells by it.`, onclick }, gene);
}
