// The plot of the cells.

// A coordinate runs from 0 to this.
const LAST_PLACE = 65535;
// In pixels
const PLOT_MARGIN = 14;
const CLICK_RADIUS = 10;
const NAME_HEIGHT = 13;
const RIM = 1;

class Plot {
  // `places` holds x and y of each cell, and `clusters` its cluster or -1.
  constructor(canvas, view, axes, places, clusters) {
    this.canvas = canvas;
    this.view = view;
    this.axes = axes;
    this.places = places;
    this.clusters = clusters;
    this.centres = this.findCentres();
  }

  // The median of each cluster, the largest cluster first.
  findCentres() {
    const cellsOf = new Map();
    this.clusters.forEach((cluster, cell) => {
      if (cluster < 0) return;
      if (!cellsOf.has(cluster)) cellsOf.set(cluster, []);
      cellsOf.get(cluster).push(cell);
    });

    const median = (cells, axis) => {
      const sorted = cells.map((cell) => this.places[2 * cell + axis]).sort((a, b) => a - b);
      return sorted[Math.floor(sorted.length / 2)];
    };
    return [...cellsOf]
      .sort(([, first], [, second]) => second.length - first.length)
      .map(([cluster, cells]) => ({ cluster, x: median(cells, 0), y: median(cells, 1) }));
  }

  // Functions from coordinates to pixels, at the canvas's present size.
  scales() {
    const width = this.canvas.clientWidth - 2 * PLOT_MARGIN;
    const height = this.canvas.clientHeight - 2 * PLOT_MARGIN;
    const { zoom, left, top } = this.view;
    return {
      toX: (x) => PLOT_MARGIN + (x / LAST_PLACE - left) * zoom * width,
      toY: (y) => PLOT_MARGIN + (1 - y / LAST_PLACE - top) * zoom * height,
    };
  }

  // The cell within a few pixels of a point, or -1.
  cellAt(x, y) {
    const { toX, toY } = this.scales();
    let nearest = -1;
    let least = CLICK_RADIUS;
    for (let cell = 0; cell < this.clusters.length; cell++) {
      const across = toX(this.places[2 * cell]) - x;
      const down = toY(this.places[2 * cell + 1]) - y;
      const distance = Math.hypot(across, down);
      if (distance < least) {
        nearest = cell;
        least = distance;
      }
    }
    return nearest;
  }

  // `sideOf` maps each chosen cluster to its side of a split. With none, all are shown.
  draw(coloring, sideOf, nameOf) {
    const { canvas } = this;
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);

    const isShown = (cluster) => sideOf.size === 0 || sideOf.has(cluster);
    this.drawCells(pen, coloring, sideOf, isShown);

    pen.font = "11px system-ui";
    pen.fillStyle = "#555d66";
    pen.fillText(this.axes, 4, canvas.clientHeight - 4);

    const centres = this.centres.filter(({ cluster }) => isShown(cluster));
    this.drawNames(pen, centres, nameOf);
  }

  drawCells(pen, coloring, sideOf, isShown) {
    const { places, clusters } = this;
    const { toX, toY } = this.scales();
    const size = Math.min(Math.max(170 * Math.sqrt(this.view.zoom / clusters.length), 1.6), 5);
    const markOf = (cell) => (sideOf.get(clusters[cell]) === 1 ? drawCross : drawSquare);

    // The others keep a hint of their values, to show whether a marker is these cells' own.
    pen.globalAlpha = coloring.isNumeric ? 0.3 : 1;
    for (const cell of coloring.order) {
      if (isShown(clusters[cell])) continue;
      pen.fillStyle = coloring.isNumeric ? coloring.color(cell) : GREY;
      drawSquare(pen, toX(places[2 * cell]), toY(places[2 * cell + 1]), size * 0.7);
    }

    // A dark rim makes the chosen cells stand out, however pale their colour is.
    pen.globalAlpha = 1;
    pen.fillStyle = "#16191d";
    for (const cell of coloring.order) {
      if (!sideOf.has(clusters[cell])) continue;
      markOf(cell)(pen, toX(places[2 * cell]), toY(places[2 * cell + 1]), size, RIM);
    }

    for (const cell of coloring.order) {
      if (!isShown(clusters[cell])) continue;
      pen.fillStyle = coloring.color(cell);
      markOf(cell)(pen, toX(places[2 * cell]), toY(places[2 * cell + 1]), size);
    }
  }

  // A name that would overlap that of a larger cluster is left out.
  drawNames(pen, centres, nameOf) {
    const { toX, toY } = this.scales();
    pen.font = "600 12px system-ui";
    pen.textAlign = "center";
    pen.textBaseline = "middle";
    pen.fillStyle = "black";
    pen.strokeStyle = "white";
    pen.lineWidth = 3;
    pen.lineJoin = "round";

    const taken = [];
    for (const centre of centres) {
      if (toX(centre.x) < 0 || toX(centre.x) > this.canvas.clientWidth) continue;
      const text = nameOf(centre.cluster).slice(0, 24);
      const halfWidth = pen.measureText(text).width / 2 + 2;
      const x = Math.min(Math.max(toX(centre.x), halfWidth), this.canvas.clientWidth - halfWidth);
      const y = toY(centre.y);
      const overlaps = (other) =>
        Math.abs(other.x - x) < other.halfWidth + halfWidth && Math.abs(other.y - y) < NAME_HEIGHT;
      if (taken.some(overlaps)) continue;

      taken.push({ x, y, halfWidth });
      pen.strokeText(text, x, y);
      pen.fillText(text, x, y);
    }
  }
}

function drawBar(pen, x, y, width, height, rim) {
  pen.fillRect(x - width / 2 - rim, y - height / 2 - rim, width + 2 * rim, height + 2 * rim);
}

function drawSquare(pen, x, y, size, rim = 0) {
  drawBar(pen, x, y, size, size, rim);
}

function drawCross(pen, x, y, size, rim = 0) {
  drawBar(pen, x, y, 2 * size, 1.5, rim / 2);
  drawBar(pen, x, y, 1.5, 2 * size, rim / 2);
}
