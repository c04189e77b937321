// Small helpers for building the page. All names are set as text, and never as HTML.

function byId(id) {
  return document.getElementById(id);
}

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function paragraph(...children) {
  return element("p", {}, ...children);
}

function button(properties, ...children) {
  return element("button", { type: "button", ...properties }, ...children);
}

function swatch(background, className = "swatch") {
  const made = element("span", { className });
  made.style.background = background;
  return made;
}

function formatNumber(number) {
  return number.toLocaleString("en");
}

function percent(share) {
  return `${Math.round(100 * share)}%`;
}

function sum(values) {
  return values.reduce((total, value) => total + value, 0);
}
