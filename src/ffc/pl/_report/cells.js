// The plot of the cells.

// A coordinate runs from 0 to this.
const LAST_PLACE = 65535;
// In pixels
const PLOT_MARGIN = 14;
const CLICK_RADIUS = 10;
const NAME_HEIGHT = 13;
const RIM = 1;
// A name wraps at this many letters, and the largest so many clusters in sight get one.
const NAME_LETTERS = 20;
const MOST_NAMES = 150;
// A name would hide a cluster of under this many times its area.
const HIDING = 3;
// The places that are tried for a name, outward from its cluster. 2.4 is the golden angle.
const SPIRAL = Array.from({ length: 300 }, (_, turn) => ({
  x: 7 * Math.sqrt(turn) * Math.cos(2.4 * turn),
  y: 7 * Math.sqrt(turn) * Math.sin(2.4 * turn),
}));

class Plot {
  // `places` holds x and y of each cell, and `clusters` its cluster or -1.
  constructor(canvas, view, axes, places, clusters) {
    this.canvas = canvas;
    this.view = view;
    this.axes = axes;
    this.places = places;
    this.clusters = clusters;
    this.centres = this.findCentres();
    this.nameBoxes = [];
  }

  // The box that holds most cells of each cluster, and their median. The largest cluster is first.
  findCentres() {
    const cellsOf = new Map();
    this.clusters.forEach((cluster, cell) => {
      if (cluster < 0) return;
      if (!cellsOf.has(cluster)) cellsOf.set(cluster, []);
      cellsOf.get(cluster).push(cell);
    });

    const quantiles = (cells, axis) => {
      const sorted = cells.map((cell) => this.places[2 * cell + axis]).sort((a, b) => a - b);
      return [0.1, 0.5, 0.9].map((share) => sorted[Math.floor(share * sorted.length)]);
    };
    return [...cellsOf]
      .sort(([, first], [, second]) => second.length - first.length)
      .map(([cluster, cells]) => {
        const [left, x, right] = quantiles(cells, 0);
        const [bottom, y, top] = quantiles(cells, 1);
        return { cluster, x, y, width: right - left, height: top - bottom };
      });
  }

  bringIntoView(cluster) {
    const centre = this.centres.find((own) => own.cluster === cluster);
    if (centre) this.view.bringIntoView(centre.x / LAST_PLACE, 1 - centre.y / LAST_PLACE);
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

  // The cluster whose name covers a point, if any does.
  nameAt(x, y) {
    return this.nameBoxes.find((box) => overlap(box, { x, y, width: 0, height: 0 }))?.cluster;
  }

  // `sideOf` maps each chosen cluster to its side of a split. With none, all are shown.
  // The clusters in `tops` have most of a gene, and are shown in any case.
  draw(coloring, sideOf, tops) {
    const { canvas } = this;
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);

    const isShown = (cluster) => sideOf.size === 0 || sideOf.has(cluster) || tops.has(cluster);
    this.drawCells(pen, coloring, sideOf, isShown);

    pen.font = "11px system-ui";
    pen.fillStyle = "#555d66";
    pen.fillText(this.axes, 4, canvas.clientHeight - 4);

    const centres = this.centres.filter(({ cluster }) => isShown(cluster));
    this.drawNames(pen, centres);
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
      const isPale = names.discarded.has(clusters[cell]) && !sideOf.has(clusters[cell]);
      pen.globalAlpha = isPale ? DISCARDED_ALPHA : 1;
      pen.fillStyle = isPale && !coloring.isNumeric ? "#9ca3af" : coloring.color(cell);
      markOf(cell)(pen, toX(places[2 * cell]), toY(places[2 * cell + 1]), size);
    }
    pen.globalAlpha = 1;
  }

  // A name covers no other, and no cluster that is hardly larger than it is. It moves aside with a
  // line, and without room the cluster's number stands for it.
  drawNames(pen, centres) {
    const { toX, toY } = this.scales();
    const { clientWidth, clientHeight } = this.canvas;
    pen.font = "600 12px system-ui";
    pen.textAlign = "center";
    pen.textBaseline = "middle";
    pen.lineJoin = "round";

    const boxes = centres
      .map(({ cluster, x, y, width, height }) => ({
        cluster,
        x: toX(x),
        y: toY(y),
        width: toX(width) - toX(0) + 6,
        height: toY(0) - toY(height) + 6,
      }))
      .filter(({ x, y }) => x >= 0 && x <= clientWidth && y >= 0 && y <= clientHeight);

    const taken = [];
    this.nameBoxes = taken;
    function write(text, box) {
      const lines = wrapped(text);
      const width = Math.max(...lines.map((line) => pen.measureText(line).width)) + 4;
      const height = lines.length * NAME_HEIGHT;
      const small = boxes.filter((own) => own.width * own.height < HIDING * width * height);
      const isFree = (spot) =>
        Math.abs(spot.x - clientWidth / 2) <= (clientWidth - width) / 2 &&
        Math.abs(spot.y - clientHeight / 2) <= (clientHeight - height) / 2 &&
        !taken.some((other) => overlap(spot, other)) &&
        !small.some((other) => overlap(spot, other));

      const spots = SPIRAL.map(({ x, y }) => ({ x: box.x + x, y: box.y + y, width, height }));
      const spot = spots.find(isFree);
      if (!spot) return false;
      taken.push({ ...spot, cluster: box.cluster });
      drawName(pen, lines, spot, box);
      return true;
    }

    for (const box of boxes.slice(0, MOST_NAMES)) {
      if (!write(names.markedOf(box.cluster), box)) write(content.clusters[box.cluster].name, box);
    }
  }
}

function overlap(first, second) {
  return (
    Math.abs(first.x - second.x) < (first.width + second.width) / 2 &&
    Math.abs(first.y - second.y) < (first.height + second.height) / 2
  );
}

function wrapped(name) {
  const line = new RegExp(`.{1,${NAME_LETTERS}}(?:\\s+|\\+|$)|\\S{1,${2 * NAME_LETTERS}}`, "gu");
  return (name.match(line) ?? [""]).map((text) => text.trim());
}

function drawName(pen, lines, spot, cluster) {
  if (!overlap(spot, { ...cluster, width: 0, height: 0 })) {
    const nearest = (place, middle, size) => Math.min(Math.max(place, middle - size / 2), middle + size / 2);
    pen.strokeStyle = "#555d66";
    pen.lineWidth = 0.7;
    pen.beginPath();
    pen.moveTo(cluster.x, cluster.y);
    pen.lineTo(nearest(cluster.x, spot.x, spot.width), nearest(cluster.y, spot.y, spot.height));
    pen.stroke();
  }

  pen.fillStyle = "black";
  pen.strokeStyle = "white";
  pen.lineWidth = 3;
  lines.forEach((line, number) => {
    const y = spot.y + (number - (lines.length - 1) / 2) * NAME_HEIGHT;
    pen.strokeText(line, spot.x, y);
    pen.fillText(line, spot.x, y);
  });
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
