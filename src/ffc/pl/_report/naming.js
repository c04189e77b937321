// The controls that change the names, take changes back, and hand the names over.

function changeNames(edits, source) {
  names.change(edits, source);
  showNames();
}

function showNames() {
  showNamesInTable();
  showSuggestions();
  showNamesInDetail();
  if (!byId("dot-plot").hidden) showDotPlot();
  draw();

  byId("undo").disabled = !names.history.undo.length;
  byId("redo").disabled = !names.history.redo.length;
  const quoted = names.lookalikes.map((alike) => alike.map((name) => `“${name}”`).join(" and "));
  byId("lookalikes").textContent = quoted.length
    ? `⚠ These differ only in case or spaces, and stay apart: ${quoted.join("; ")}.`
    : "";

  byId("call").value = names.asPython();
  const nTypes = new Set(names.kept.map((cluster) => names.of(cluster))).size;
  const nUnnamed = names.kept.filter((cluster) => !names.typed[cluster].trim()).length;
  const counts =
    `${formatNumber(rowOf.size)} clusters become ${formatNumber(nTypes)}. ` +
    `Discarded: ${names.discarded.size}. Still without a name: ${nUnnamed}.`;
  const keeping = names.areKept
    ? "This browser keeps your names, but the file does not."
    : "This browser cannot keep your names over a reload.";
  byId("kept").textContent = `${counts} ${keeping}`;
}

function stepNames(way) {
  const changed = names.step(way);
  showNames();
  const isInPanel = byId("detail").contains(document.activeElement);
  if (changed.length === 1 && !isInPanel) chooseCluster(changed[0]);
}

async function loadCsv(file) {
  try {
    const text = decodeCsv(new Uint8Array(await file.arrayBuffer()));
    const edits = names.editsOf(readCsv(text));
    changeNames(edits);
    byId("done").textContent = `Loaded ${edits.length} clusters' names. Undo takes them back.`;
  } catch (error) {
    byId("done").textContent = `Nothing was loaded from ${file.name}. ${error.message}`;
  }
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
  // Without a byte-order mark, Excel would garble a name such as "β cell".
  const file = new Blob(["\ufeff", names.asCsv()], { type: "text/csv;charset=utf-8" });
  element("a", { href: URL.createObjectURL(file), download: "cluster_names.csv" }).click();
}

function listenToNames() {
  byId("copy").onclick = copyCall;
  byId("download").onclick = downloadCsv;
  byId("load").onclick = () => byId("file").click();
  byId("file").onchange = async ({ target }) => {
    if (target.files.length) await loadCsv(target.files[0]);
    target.value = ""; // So that the same file can be loaded again.
  };

  byId("undo").onclick = () => stepNames("undo");
  byId("redo").onclick = () => stepNames("redo");
  document.addEventListener("keydown", (event) => {
    const key = event.key.toLowerCase();
    const hasModifier = (event.ctrlKey || event.metaKey) && !event.altKey;
    if (!hasModifier || !["z", "y"].includes(key) || event.target === byId("search")) return;
    event.preventDefault();
    stepNames(key === "y" || event.shiftKey ? "redo" : "undo");
  });
  // Typing that starts again in a field is a new step.
  document.addEventListener("focusout", () => {
    names.lastSource = null;
    if (chosen?.split) showNamesInDetail();
  });

  // Another tab has changed a name.
  addEventListener("storage", ({ key }) => {
    if (key !== names.storageKey) return;
    names.load();
    names.lastSource = null;
    showNames();
  });
}
