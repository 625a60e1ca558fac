// All that is shown passes through here, and a string only ever becomes text.

const invisible = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}]/gu;
const rightToLeft = /((?:[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc\u{10800}-\u{10fff}\u{1e800}-\u{1efff}]+)(?: +[\u0590-\u08ff]+)*)/u;

// Invisible characters are spelled out, or one id could pass for another, and an error could reverse the
// sentence that quotes it. The escapes are those of JSON, so a value that is copied from the page is still the same.
export function visible(text) {
  const escape = unit => (unit === '\n' ? '\\n' : `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
  return text.replace(invisible, character => character.split('').map(escape).join(''));
}

// Words that are written from right to left would take the numbers and punctuation beside them along.
function textNodes(text) {
  const isolated = run => Object.assign(document.createElement('bdi'), {textContent: run});
  return visible(text).split(rightToLeft).map((run, i) => (i % 2 ? isolated(run) : run)).filter(Boolean);
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === 'style') {
      // The policy forbids the attribute, and allows the properties.
      Object.assign(element.style, value);
    } else if (name === 'title' || name === 'aria-label') {
      element.setAttribute(name, visible(value));
    } else if (typeof value === 'function') {
      element.addEventListener(name.slice('on'.length), value);
    } else if (value !== undefined && value !== false) {
      element.setAttribute(name, value === true ? '' : value);
    }
  }
  setContent(element, children);
  return element;
}

// Children may be nested lists, and may be left out by a condition.
export function setContent(element, ...children) {
  const present = children.flat(Infinity).filter(child => child || child === 0);
  element.replaceChildren(...present.flatMap(child => (typeof child === 'string' ? textNodes(child) : child)));
}

export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

// A region is drawn again only when its data has changed, so that a selection or the focus outlasts a poll.
export function region(element = html('div', {class: 'region'})) {
  let drawn;
  return {
    element,
    show(data, draw) {
      const key = JSON.stringify([data]);
      if (key === drawn) return;
      drawn = key;
      const scrolled = [...element.querySelectorAll('.scroll')].map(box => box.scrollLeft);
      setContent(element, draw(data));
      element.querySelectorAll('.scroll').forEach((box, i) => { box.scrollLeft = scrolled[i] ?? 0; });
    },
  };
}

export function card(title, ...children) {
  return html('section', {class: 'card'}, title && html('h2', {}, title), children);
}

export function table(headings, rows) {
  return html('div', {class: 'scroll'}, html('table', {},
    html('thead', {}, html('tr', {}, headings.map(heading => html('th', {}, heading)))),
    html('tbody', {}, rows.map(cells => html('tr', {}, cells.map(cell => html('td', {}, cell)))))));
}

export function badge(text, tone) {
  return html('span', {class: `badge ${tone}`}, text);
}

export function empty(text) {
  return html('p', {class: 'empty'}, text);
}
