// The names that follow from the user's lists of markers.

// A suggestion is open until its cluster has a name, or is discarded.
function isOpenSuggestion(cluster) {
  const isUndecided = !names.typed[cluster].trim() && !names.discarded.has(cluster);
  return isUndecided && Boolean(content.clusters[cluster].suggestion?.name);
}

function acceptSuggestions(clusters) {
  names.load(); // Another tab may just have named one.
  const edits = clusters
    .filter(isOpenSuggestion)
    .map((cluster) => ({ cluster, typed: content.clusters[cluster].suggestion.name }));
  if (edits.length) names.change(edits);
  showNames();
}

function acceptButton(cluster) {
  const name = content.clusters[cluster].suggestion?.name;
  if (!name) return [];
  const ariaLabel = `Accept ${name} for cluster ${content.clusters[cluster].name}`;
  const onclick = () => {
    acceptSuggestions([cluster]);
    rowOf.get(cluster).querySelector(".name").focus(); // The button is gone.
  };
  return [button({ className: "accept", ariaLabel, onclick }, `✓ ${name}?`)];
}

function showSuggestions() {
  for (const [cluster, row] of rowOf) {
    const accept = row.querySelector(".accept");
    if (accept) accept.hidden = !isOpenSuggestion(cluster);
  }
  const nOpen = content.rows.filter(isOpenSuggestion).length;
  const all = byId("accept-all");
  all.hidden = !content.lists.length;
  all.ariaDisabled = String(!nOpen);
  all.textContent = `Accept ${nOpen} suggested ${nOpen === 1 ? "name" : "names"}`;
  all.onclick = () => acceptSuggestions(content.rows);
}

function describeSuggestion({ suggestion }) {
  if (!suggestion) return [];
  const { name, score, runner_up: runnerUp, genes } = suggestion;
  if (!name) return [paragraph("None of your lists of markers fits it.")];
  const buttons = genes.split(", ").map((gene) => geneButton(gene));
  const next = runnerUp ? ` Next best: ${runnerUp}.` : "";
  return [paragraph(`Your lists suggest ${name}, at ${score.toFixed(2)}, by `, ...buttons, next)];
}
