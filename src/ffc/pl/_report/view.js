// Zooming and panning, by mouse, by touch and by keyboard.

const MOST_ZOOM = 200;
const ZOOM_STEP = 1.5;
// A key pans by this share of what is seen.
const PAN_STEP = 0.15;
// A press that moves fewer pixels than this is a click.
const LEAST_DRAG = 4;

// The part of the plot that is seen. Its corner and all points are shares of the whole, from 0 to 1.
class View {
  constructor(canvas, onChange, onClick) {
    this.canvas = canvas;
    this.onChange = onChange;
    this.zoom = 1;
    this.left = 0;
    this.top = 0;
    canvas.addEventListener("wheel", (event) => this.onWheel(event), { passive: false });
    canvas.addEventListener("keydown", (event) => this.onKey(event));
    this.listenToDrags(onClick);
  }

  reset() {
    this.zoomBy(1 / this.zoom);
  }

  // The point under `x` and `y`, which are shares of the canvas, stays where it is.
  zoomBy(factor, x = 0.5, y = 0.5) {
    const zoom = Math.min(Math.max(this.zoom * factor, 1), MOST_ZOOM);
    this.left += x / this.zoom - x / zoom;
    this.top += y / this.zoom - y / zoom;
    this.zoom = zoom;
    this.panBy(0, 0);
  }

  panBy(x, y) {
    const within = (corner) => Math.min(Math.max(corner, 0), 1 - 1 / this.zoom);
    this.left = within(this.left + x / this.zoom);
    this.top = within(this.top + y / this.zoom);
    this.onChange();
  }

  onWheel(event) {
    event.preventDefault();
    const x = event.offsetX / this.canvas.clientWidth;
    const y = event.offsetY / this.canvas.clientHeight;
    this.zoomBy(ZOOM_STEP ** -Math.sign(event.deltaY), x, y);
  }

  onKey(event) {
    const action = {
      "+": () => this.zoomBy(ZOOM_STEP),
      "=": () => this.zoomBy(ZOOM_STEP),
      "-": () => this.zoomBy(1 / ZOOM_STEP),
      0: () => this.reset(),
      ArrowLeft: () => this.panBy(-PAN_STEP, 0),
      ArrowRight: () => this.panBy(PAN_STEP, 0),
      ArrowUp: () => this.panBy(0, -PAN_STEP),
      ArrowDown: () => this.panBy(0, PAN_STEP),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    action();
  }

  listenToDrags(onClick) {
    const { canvas } = this;
    let last = null;
    let dragged = 0;
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      last = event;
      dragged = 0;
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!last) return;
      const across = last.clientX - event.clientX;
      const down = last.clientY - event.clientY;
      dragged += Math.hypot(across, down);
      last = event;
      this.panBy(across / canvas.clientWidth, down / canvas.clientHeight);
    });
    canvas.addEventListener("pointerup", (event) => {
      if (last && dragged < LEAST_DRAG) onClick(event);
      last = null;
    });
  }
}
