// The reader's decisions: kept in the browser, and handed back as Python and as a CSV.

class Names {
  constructor(content) {
    this.content = content;
    this.storageKey = storageKeyOf(content);
    this.typed = content.clusters.map(({ given }) => given);
    this.discarded = new Set();
    try {
      const saved = JSON.parse(localStorage.getItem(this.storageKey));
      this.typed = this.typed.map((given, cluster) => String(saved?.typed?.[cluster] ?? given));
      this.discarded = new Set(saved?.discarded);
      this.areKept = true;
    } catch {
      this.areKept = false;
    }
  }

  set(clusters, text) {
    for (const cluster of clusters) this.typed[cluster] = text;
    this.save();
  }

  discard(cluster, isDiscarded) {
    if (isDiscarded) this.discarded.add(cluster);
    else this.discarded.delete(cluster);
    this.save();
  }

  save() {
    const saved = { typed: this.typed, discarded: [...this.discarded] };
    try {
      localStorage.setItem(this.storageKey, JSON.stringify(saved));
    } catch {
      this.areKept = false;
    }
  }

  of(cluster) {
    return this.typed[cluster].trim() || this.content.clusters[cluster].name;
  }

  // Such as "3", or "3: B cell".
  labelOf(cluster) {
    const { name } = this.content.clusters[cluster];
    return this.of(cluster) === name ? name : `${name}: ${this.of(cluster)}`;
  }

  get kept() {
    return [...this.content.clusters.keys()].filter((cluster) => !this.discarded.has(cluster));
  }

  // The other clusters that have this one's name.
  mergedWith(cluster) {
    if (this.discarded.has(cluster)) return [];
    const others = this.kept.filter((other) => other !== cluster);
    return others.filter((other) => this.of(other) === this.of(cluster));
  }

  asPython() {
    const { call, key, mod, clusters } = this.content;
    const literal = JSON.stringify; // A string of JSON is one of Python too.
    const named = this.kept.filter((cluster) => this.typed[cluster].trim());
    const entries = named.map(
      (cluster) => `    ${literal(clusters[cluster].name)}: ${literal(this.of(cluster))},\n`,
    );

    let options = `key=${literal(key)}`;
    const discarded = [...this.discarded].map((cluster) => clusters[cluster].name);
    if (discarded.length) options += `, discard=${literal(discarded)}`;
    if (mod !== null) options += `, mod=${literal(mod)}`;
    return `${call}, {\n${entries.join("")}}, ${options})`;
  }

  // A spreadsheet may take the cluster "3,0" for a number, but it leaves the last column alone.
  asCsv() {
    const rows = this.content.clusters.map(({ name, id }, cluster) =>
      this.discarded.has(cluster) ? [name, "", "yes", id] : [name, this.of(cluster), "", id],
    );
    rows.unshift(["cluster", "name", "discard", "id"]);
    return rows.map((row) => `${row.map(csvField).join(",")}\n`).join("");
  }
}

// Browsers share one store among local files, so the key says which clusters and names these are.
function storageKeyOf({ key, clusters, cells }) {
  const given = clusters.map(({ id, given }) => [id, given]);
  let hash = 0;
  for (const letter of JSON.stringify([given, cells.clusters])) {
    hash = (Math.imul(hash, 31) + letter.codePointAt(0)) | 0;
  }
  return `ffc names ${key} ${hash}`;
}

// An apostrophe keeps a spreadsheet from running text as a formula.
function csvField(text) {
  const isNumber = /^[+-]?[\d.]+$/.test(text);
  const isFormula = /^\s*[=+\-@].|^[\t\r]/s.test(text) && !isNumber;
  const safe = isFormula ? `'${text}` : text;
  return `"${safe.replaceAll('"', '""')}"`;
}
