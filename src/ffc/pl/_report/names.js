// The reader's decisions: kept in the browser, and handed back as Python and as a CSV.

const MOST_UNDONE = 500;

// An edit is `{ cluster, typed }` or `{ cluster, isDiscarded }`, or has both.
class Names {
  constructor(content) {
    this.content = content;
    this.storageKey = storageKeyOf(content);
    this.typed = content.clusters.map(({ given }) => given);
    this.discarded = new Set();
    // Each step holds the edits that take it back. They belong to this tab, and outlast a reload.
    this.history = { undo: [], redo: [] };
    this.lastSource = null;
    this.areKept = true;
    this.load();
    try {
      this.history = JSON.parse(sessionStorage.getItem(this.storageKey)) ?? this.history;
    } catch {
      this.areKept = false;
    }
  }

  // Take in what any tab has saved.
  load() {
    if (!this.areKept) return; // The store is then behind this tab.
    try {
      const saved = JSON.parse(localStorage.getItem(this.storageKey));
      if (!saved) return;
      this.typed = this.typed.map((own, cluster) => String(saved.typed?.[cluster] ?? own));
      this.discarded = new Set(saved.discarded);
    } catch {
      this.areKept = false;
    }
  }

  save() {
    const saved = { typed: this.typed, discarded: [...this.discarded] };
    try {
      localStorage.setItem(this.storageKey, JSON.stringify(saved));
      sessionStorage.setItem(this.storageKey, JSON.stringify(this.history));
    } catch {
      this.areKept = false;
    }
  }

  // Edits that follow each other from one `source`, such as the letters of a name, are one step.
  change(edits, source = null) {
    const back = this.apply(edits);
    if (source === null || source !== this.lastSource) this.history.undo.push(back);
    this.history = { undo: this.history.undo.slice(-MOST_UNDONE), redo: [] };
    this.lastSource = source;
    this.save();
  }

  // `way` is "undo" or "redo". Returns the clusters that changed.
  step(way) {
    const edits = this.history[way].pop();
    if (!edits) return [];
    this.history[way === "undo" ? "redo" : "undo"].push(this.apply(edits));
    this.lastSource = null;
    this.save();
    return edits.map(({ cluster }) => cluster);
  }

  // Returns the edits that take these back.
  apply(edits) {
    this.load();
    return edits.map(({ cluster, typed, isDiscarded }) => {
      const back = { cluster };
      if (typed !== undefined) {
        back.typed = this.typed[cluster];
        this.typed[cluster] = typed;
      }
      if (isDiscarded !== undefined) {
        back.isDiscarded = this.discarded.has(cluster);
        if (isDiscarded) this.discarded.add(cluster);
        else this.discarded.delete(cluster);
      }
      return back;
    });
  }

  // Read the rows of a CSV as edits. A cluster that it does not name keeps its name here.
  editsOf(rows) {
    const { clusters } = this.content;
    const seen = new Set();
    return rows.flatMap(({ cluster: label, name, discard = "", id = "", line }) => {
      const hasId = id.startsWith("ffc-");
      const cluster = clusters.findIndex((own) => (hasId ? own.id === id : own.name === label));
      if (cluster < 0) throw new Error(`It was made for other clusters: see line ${line}.`);
      if (seen.has(cluster)) throw new Error(`Line ${line} names the cluster ${label} again.`);
      seen.add(cluster);

      if (/^(yes|y|true|x|1|discard)$/i.test(discard)) return [{ cluster, isDiscarded: true }];
      if (!/^(|no|n|false|0)$/i.test(discard)) {
        throw new Error(`In line ${line}, discard must be yes or empty.`);
      }
      if (name && name !== label) return [{ cluster, typed: name, isDiscarded: false }];
      return this.discarded.has(cluster) ? [{ cluster, isDiscarded: false }] : [];
    });
  }

  // An accent is one code point when typed, and often two when pasted.
  of(cluster) {
    return this.typed[cluster].trim().normalize() || this.content.clusters[cluster].name;
  }

  markedOf(cluster) {
    return this.of(cluster) + (this.discarded.has(cluster) ? " (discarded)" : "");
  }

  // Such as "3", or "3: B cell".
  labelOf(cluster) {
    const { name } = this.content.clusters[cluster];
    return (this.of(cluster) === name ? "" : `${name}: `) + this.markedOf(cluster);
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

  // The groups of names that differ only in letter case or spaces.
  get lookalikes() {
    const spellings = new Map();
    for (const name of new Set(this.kept.map((cluster) => this.of(cluster)))) {
      const plain = name.toLowerCase().replace(/\s/g, "");
      spellings.set(plain, [...(spellings.get(plain) ?? []), name]);
    }
    return [...spellings.values()].filter((alike) => alike.length > 1);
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
