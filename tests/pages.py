"""Read a page that is open in Chromium."""


def row(page, cluster):
    return page.locator("#rows tr").filter(has=page.get_by_role("button", name=cluster, exact=True))


def picture(page):
    return page.evaluate("document.getElementById('plot').toDataURL()")


def listed(page):
    """The clusters, from the top of the table down."""
    return page.locator("#rows .pick").all_inner_texts()


def drawn_squares(page, action):
    """Record the place and the colour of what the plot fills after a click on `action`."""
    return page.evaluate(
        """async (action) => {
          const squares = [];
          const pen = CanvasRenderingContext2D.prototype;
          const { fillRect, fillText } = pen;
          let drawing = [];
          pen.fillRect = function (x, y, size) {
            drawing.push({ x: x + size / 2, y: y + size / 2, color: this.fillStyle });
          };
          // The names of the axes end the cells of a drawing, and only the last drawing counts.
          pen.fillText = function () {
            if (drawing.length) squares.splice(0, squares.length, ...drawing);
            drawing = [];
          };
          document.querySelector(action).click();
          await new Promise(requestAnimationFrame);
          Object.assign(pen, { fillRect, fillText });
          return squares;
        }""",
        action,
    )


def download_names(page, path):
    with page.expect_download() as download:
        page.click("#download")
    download.value.save_as(path)
    return path
