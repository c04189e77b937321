// The colours of cells. The page's scripts are joined into one module.

const PALETTE = [
  "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9",
  "#d55e00", "#6a3d9a", "#8c564b", "#bcbd22", "#111111",
];
// From light to dark, so that it reads in grey too.
const RAMP = [[214, 220, 228], [253, 174, 97], [215, 48, 39], [84, 0, 46]];
const GREY = "#e6e6e6";
const DISCARDED_ALPHA = 0.2;
// A number is one byte, and this one stands for no value.
const ABSENT = 255;
const ABSENT_COLOR = "#7fb7d9";
const MOST_LEGEND_LABELS = 250;

async function unpack(text, ArrayType) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new ArrayType(await new Response(stream).arrayBuffer());
}

function labelColor(code) {
  // Past the palette, hues turn by the golden angle, which keeps neighbours far apart.
  return PALETTE[code] ?? `hsl(${(code * 137.5) % 360} 60% ${35 + (code % 3) * 12}%)`;
}

function rampColor(step) {
  const position = (step / ABSENT) * (RAMP.length - 1);
  const low = RAMP[Math.floor(position)];
  const high = RAMP[Math.floor(position) + 1];
  const fraction = position % 1;
  const channels = low.map((value, channel) => value + (high[channel] - value) * fraction);
  return `rgb(${channels.map(Math.round)})`;
}

function rampSwatch() {
  const stops = RAMP.map((channels) => `rgb(${channels})`);
  return swatch(`linear-gradient(to right, ${stops})`, "swatch ramp");
}

// A colouring has the `order` in which cells are drawn, each cell's `color` and `text`,
// and the elements of its `legend`.

function colorByCluster(clusterOfCell, clusters) {
  return {
    order: Array.from(clusterOfCell.keys()),
    color: (cell) => clusters[clusterOfCell[cell]]?.color ?? GREY,
    text: () => "",
    legend: [],
  };
}

async function colorByLabels({ labels, values }) {
  const codes = await unpack(values, Int32Array);
  const named = labels.slice(0, MOST_LEGEND_LABELS);
  return {
    order: Array.from(codes.keys()),
    color: (cell) => (codes[cell] < 0 ? GREY : labelColor(codes[cell])),
    text: (cell) => labels[codes[cell]] ?? "no value",
    legend: named.map((label, code) => element("span", {}, swatch(labelColor(code)), label)),
  };
}

async function colorByNumbers({ name, bounds, values }) {
  const steps = await unpack(values, Uint8Array);
  const colors = Array.from({ length: ABSENT }, (_, step) => rampColor(step));
  colors[ABSENT] = ABSENT_COLOR;

  const [low, high] = bounds;
  function spell(step) {
    return roughly(low + ((high - low) * step) / (ABSENT - 1));
  }

  // Cells without a value lie at the bottom, and the highest on top.
  const height = (cell) => (steps[cell] === ABSENT ? -1 : steps[cell]);
  const order = Array.from(steps.keys()).sort((a, b) => height(a) - height(b));

  const ramp = rampSwatch();
  const legend = [element("span", {}, `${name}: ${spell(0)}`, ramp, `${spell(ABSENT - 1)} or more`)];
  if (steps.includes(ABSENT)) legend.push(element("span", {}, swatch(ABSENT_COLOR), "no value"));

  return {
    order,
    color: (cell) => colors[steps[cell]],
    text: (cell) => (steps[cell] === ABSENT ? "no value" : spell(steps[cell])),
    legend,
    isNumeric: true,
  };
}
