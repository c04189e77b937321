// Look up a gene or an antibody by its name.

const SUGGESTED_GENES = 12;
// The genes that the reader has searched for, the latest first.
let lookedUp = [];

// A word processor, R and Seurat each make something else of the hyphen in NKX6-1.
function loosely(name) {
  return name.normalize("NFKC").toLowerCase().replace(/[\p{Pd}\u2212._\s]+/gu, "-");
}

// From the strictest spelling to the loosest. The last finds CD4 in "CD4_TotalSeqB (antibody)".
const SPELLINGS = [
  (name) => name,
  loosely,
  (name) => loosely(name).replaceAll("-", ""),
  (name) => loosely(name).replace(/^(adt|prot)-|(-(totalseq.?|adt|prot))?-\(antibody\)$/g, ""),
];

function findName(text, candidates) {
  for (const spell of SPELLINGS) {
    const wanted = spell(text);
    const found = candidates.find((name) => spell(name) === wanted);
    if (found !== undefined) return found;
  }
  return undefined;
}

function searchFor(text) {
  const gene = findName(text, [...geneTable.names, ...geneTable.leftOut]);
  const antibodies = geneTable.names.filter((name) => name.endsWith(" (antibody)"));
  const antibody = findName(text, antibodies);
  const notes = [];

  if (geneTable.columnOf.has(gene)) {
    showGene(gene);
    lookedUp = [gene, ...lookedUp];
    if (!byId("dot-plot").hidden) showDotPlot();
  } else {
    colorBy(0);
    if (gene !== undefined) {
      notes.push(
        `${gene} is in the data, but not in this page. Whoever made the page can add it with ` +
          `genes=${JSON.stringify([gene])}, or --genes ${gene}. `,
      );
    } else if (text) {
      notes.push(`${text} is not among the genes in the data. It may go by another name there.`);
    }
  }
  if (antibody !== undefined && antibody !== gene) notes.push("See also ", geneButton(antibody));
  byId("found").append(...notes);
}

function suggestGenes(text) {
  const start = loosely(text);
  const matches = text ? geneTable.names.filter((gene) => loosely(gene).startsWith(start)) : [];
  const shortest = matches.sort((a, b) => a.length - b.length).slice(0, SUGGESTED_GENES);
  byId("gene-names").replaceChildren(...shortest.map((value) => element("option", { value })));
}

function listenToSearch() {
  const search = byId("search");
  search.hidden = !geneTable.names.length;
  search.oninput = () => suggestGenes(search.value.trim());
  search.onchange = () => searchFor(search.value.trim());
  // The same text must search again, after the colours were changed elsewhere.
  search.onkeydown = ({ key }) => {
    if (key === "Enter") searchFor(search.value.trim());
  };
}
