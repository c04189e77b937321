// The plot of the cells. The three scripts are joined into one module.

const PALETTE = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#6a3d9a", "#8c564b", "#bcbd22", "#111111"];
const RAMP = [[214, 220, 228], [253, 174, 97], [215, 48, 39], [84, 0, 46]]; // Light to dark, so it reads in grey too.
const ABSENT = 255;
const GREY = "#e6e6e6";

function labelColor(code) {
  return PALETTE[code] ?? `hsl(${(code * 137.5) % 360} 60% ${35 + (code % 3) * 12}%)`;
}

function rampColor(step) {
  const place = (step / ABSENT) * (RAMP.length - 1);
  const [low, high] = [RAMP[Math.floor(place)], RAMP[Math.floor(place) + 1]];
  return `rgb(${low.map((value, channel) => Math.round(value + (high[channel] - value) * (place % 1)))})`;
}

async function unpack(text, Type) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Type(await new Response(stream).arrayBuffer());
}

class Plot {
  // `places` holds x and y of each cell, and `clusters` its cluster or -1.
  constructor(canvas, axes, places, clusters) {
    Object.assign(this, { canvas, axes, places, clusters });
    const members = new Map();
    clusters.forEach((cluster, cell) => {
      if (!members.has(cluster)) members.set(cluster, []);
      members.get(cluster).push(cell);
    });
    members.delete(-1);
    const median = (cells, axis) => cells.map((cell) => places[2 * cell + axis]).sort((a, b) => a - b)[cells.length >> 1];
    this.centres = [...members]
      .sort((a, b) => b[1].length - a[1].length)
      .map(([cluster, cells]) => ({ cluster, x: median(cells, 0), y: median(cells, 1) }));
  }

  position(x, y) {
    const { clientWidth, clientHeight } = this.canvas;
    return [14 + (x / 65535) * (clientWidth - 28), 14 + (1 - y / 65535) * (clientHeight - 28)];
  }

  // The cell within a few pixels of a point, or -1.
  cellAt(x, y) {
    const [[left, bottom], [right, top]] = [this.position(0, 0), this.position(65535, 65535)];
    let [best, least] = [-1, 100];
    for (let cell = 0; cell < this.clusters.length; cell++) {
      const across = left + (this.places[2 * cell] / 65535) * (right - left) - x;
      const up = bottom + (this.places[2 * cell + 1] / 65535) * (top - bottom) - y;
      if (across ** 2 + up ** 2 < least) [best, least] = [cell, across ** 2 + up ** 2];
    }
    return best;
  }

  // `sides` maps each chosen cluster to its side of a split. The second side is drawn as crosses.
  draw(coloring, sides, nameOf) {
    const { canvas, places, clusters } = this;
    const pen = canvas.getContext("2d");
    [canvas.width, canvas.height] = [canvas.clientWidth * devicePixelRatio, canvas.clientHeight * devicePixelRatio];
    pen.scale(devicePixelRatio, devicePixelRatio);
    const size = Math.min(Math.max(170 / Math.sqrt(clusters.length), 1.6), 5);
    const [[left, bottom], [right, top]] = [this.position(0, 0), this.position(65535, 65535)];
    const mark = (cell, color, width, cross) => {
      const x = left + (places[2 * cell] / 65535) * (right - left);
      const y = bottom + (places[2 * cell + 1] / 65535) * (top - bottom);
      pen.fillStyle = color;
      if (cross) pen.fillRect(x - width, y - 0.5, 2 * width, 1);
      pen.fillRect(...(cross ? [x - 0.5, y - width, 1, 2 * width] : [x - width / 2, y - width / 2, width, width]));
    };
    const isShown = (cluster) => !sides.size || sides.has(cluster);
    // The others keep a hint of their values, to show whether a marker is these cells' own.
    pen.globalAlpha = coloring.isValue ? 0.3 : 1;
    for (const cell of coloring.order) {
      if (!isShown(clusters[cell])) mark(cell, coloring.isValue ? coloring.color(cell) : GREY, size * 0.7, false);
    }
    pen.globalAlpha = 1;
    for (const cell of coloring.order) {
      if (isShown(clusters[cell])) mark(cell, coloring.color(cell), size, sides.get(clusters[cell]) === 1);
    }

    Object.assign(pen, { font: "11px system-ui", fillStyle: "#555d66" });
    pen.fillText(this.axes, 4, canvas.clientHeight - 4);
    Object.assign(pen, { font: "600 12px system-ui", textAlign: "center", textBaseline: "middle", lineJoin: "round" });
    Object.assign(pen, { fillStyle: "black", strokeStyle: "white", lineWidth: 3 });
    const taken = [];
    for (const centre of this.centres.filter(({ cluster }) => isShown(cluster))) {
      const text = nameOf(centre.cluster).slice(0, 24);
      const half = pen.measureText(text).width / 2 + 2;
      const [middle, y] = this.position(centre.x, centre.y);
      const x = Math.min(Math.max(middle, half), canvas.clientWidth - half);
      if (taken.some((other) => Math.abs(other.x - x) < other.half + half && Math.abs(other.y - y) < 13)) continue;
      taken.push({ x, y, half });
      pen.strokeText(text, x, y);
      pen.fillText(text, x, y);
    }
  }
}
