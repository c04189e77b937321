// The reader's names: kept in the browser, and handed back as Python and as a CSV.

class Names {
  constructor(content) {
    this.content = content;
    this.storageKey = storageKeyOf(content);
    this.typed = content.clusters.map(() => "");
    try {
      const saved = JSON.parse(localStorage.getItem(this.storageKey)) ?? [];
      this.typed = this.typed.map((_, cluster) => String(saved[cluster] ?? ""));
      this.areKept = true;
    } catch {
      this.areKept = false;
    }
  }

  set(cluster, text) {
    this.typed[cluster] = text;
    try {
      localStorage.setItem(this.storageKey, JSON.stringify(this.typed));
    } catch {
      this.areKept = false;
    }
  }

  of(cluster) {
    return this.typed[cluster].trim() || this.content.clusters[cluster].name;
  }

  // The other clusters that have this one's name.
  mergedWith(cluster) {
    const name = this.of(cluster);
    return this.content.clusters.filter((_, other) => other !== cluster && this.of(other) === name);
  }

  asPython() {
    const { call, key, mod, clusters } = this.content;
    const literal = JSON.stringify; // A string of JSON is one of Python too.
    let entries = "";
    clusters.forEach(({ name }, cluster) => {
      if (this.typed[cluster].trim()) {
        entries += `    ${literal(name)}: ${literal(this.of(cluster))},\n`;
      }
    });
    const modality = mod === null ? "" : `, mod=${literal(mod)}`;
    return `${call}, {\n${entries}}, key=${literal(key)}${modality})`;
  }

  asCsv() {
    const rows = this.content.clusters.map(({ name }, cluster) => [name, this.of(cluster)]);
    rows.unshift(["cluster", "name"]);
    return rows.map((row) => `${row.map(csvField).join(",")}\n`).join("");
  }
}

// Browsers share one store among local files, so the key says which clusters these are.
function storageKeyOf({ key, clusters, cells }) {
  const sizes = clusters.map(({ name, size }) => [name, size]);
  let hash = 0;
  for (const letter of JSON.stringify([sizes, cells.clusters])) {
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
