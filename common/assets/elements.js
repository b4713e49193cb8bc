// Building and updating elements. Strings only ever become text nodes or attribute values,
// so no name can be read as markup.
"use strict";

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function classes(...names) {
  return names.filter(Boolean).join(" ");
}

function bar(share) {
  const width = `${(100 * Math.min(1, share)).toFixed(1)}%`;
  return svg("svg", { class: "bar", "aria-hidden": "true" }, svg("rect", { width }));
}

// Make the children of `parent` look like `wanted`, touching only what differs, so that focus,
// selected text and scroll positions outlive a refresh. Children match by `data-key`, or in order.
function patch(parent, wanted) {
  const keyOf = (node, place) => `${node.nodeName} ${node.dataset?.key ?? place}`;
  const present = new Map([...parent.childNodes].map((node, place) => [keyOf(node, place), node]));
  const nodes = wanted.map((node, place) => {
    const key = keyOf(node, place);
    const old = present.get(key);
    present.delete(key);
    return old ? patched(old, node) : node;
  });
  present.forEach((node) => node.remove());
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function patched(old, wanted) {
  if (old.isEqualNode(wanted)) return old;
  if (old.nodeType === Node.TEXT_NODE) {
    old.data = wanted.data;
    return old;
  }
  for (const name of old.getAttributeNames()) {
    // Whether a <details> is open is the reader's choice.
    if (name !== "open" && !wanted.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  patch(old, [...wanted.childNodes]);
  return old;
}

function fill(id, ...children) {
  const nodes = children.flat(Infinity).filter(Boolean);
  patch(document.getElementById(id), nodes.map((n) => (n instanceof Node ? n : new Text(n))));
}

function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

function listed(names, most = 8) {
  const more = names.length - most;
  const shown = more > 1 ? [...names.slice(0, most), `${more} more`] : names;
  return new Intl.ListFormat("en-GB").format(shown);
}
