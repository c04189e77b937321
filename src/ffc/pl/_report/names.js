// The reader's names: kept in the browser, and handed back as Python and as a CSV.

class Names {
  constructor(content) {
    this.content = content;
    // Browsers share one store among local files, so its key says which clusters these are.
    let hash = 0;
    for (const letter of JSON.stringify([content.clusters.map(({ name, size }) => [name, size]), content.cells.clusters])) {
      hash = (Math.imul(hash, 31) + letter.codePointAt(0)) | 0;
    }
    this.store = `ffc names ${content.key} ${hash}`;
    this.typed = content.clusters.map(() => "");
    try {
      const saved = JSON.parse(localStorage.getItem(this.store)) ?? [];
      this.typed = this.typed.map((_, cluster) => String(saved[cluster] ?? ""));
      this.kept = true;
    } catch {
      this.kept = false;
    }
  }

  set(cluster, text) {
    this.typed[cluster] = text;
    try {
      localStorage.setItem(this.store, JSON.stringify(this.typed));
    } catch {
      this.kept = false;
    }
  }

  of(cluster) {
    return this.typed[cluster].trim() || this.content.clusters[cluster].name;
  }

  // The other clusters that have this one's name.
  mergedWith(cluster) {
    return this.content.clusters.filter((_, other) => other !== cluster && this.of(other) === this.of(cluster));
  }

  // A string of JSON is one of Python too.
  call() {
    const { call, key, mod, clusters } = this.content;
    const lines = clusters.flatMap(({ name }, cluster) =>
      this.typed[cluster].trim() ? [`    ${JSON.stringify(name)}: ${JSON.stringify(this.of(cluster))},\n`] : [],
    );
    const modality = mod === null ? "" : `, mod=${JSON.stringify(mod)}`;
    return `${call}, {\n${lines.join("")}}, key=${JSON.stringify(key)}${modality})`;
  }

  csv() {
    const isFormula = (text) => /^\s*[=+\-@].|^[\t\r]/s.test(text) && !/^[+-]?[\d.]+$/.test(text);
    const quoted = (text) => `"${isFormula(text) ? "'" : ""}${text.replaceAll('"', '""')}"`;
    const rows = [["cluster", "name"], ...this.content.clusters.map(({ name }, cluster) => [name, this.of(cluster)])];
    return rows.map((row) => `${row.map(quoted).join(",")}\n`).join("");
  }
}
