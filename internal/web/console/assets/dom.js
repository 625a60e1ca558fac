// All that is shown passes through here, and a string only ever becomes a text node.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === 'style') {
      // The policy forbids the attribute, and allows the properties.
      Object.assign(element.style, value);
    } else if (typeof value === 'function') {
      element.addEventListener(name.slice('on'.length), value);
    } else if (value !== undefined && value !== false) {
      element.setAttribute(name, value === true ? '' : value);
    }
  }
  element.append(...present(children));
  return element;
}

// Children may be nested lists, and may be left out by a condition.
function present(children) {
  return children.flat(Infinity).filter(child => child || child === 0);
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
      element.replaceChildren(...present([draw(data)]));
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
