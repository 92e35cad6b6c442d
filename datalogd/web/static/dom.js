// Building the page. Text only ever enters it as text nodes and attribute values.

export const byId = (id) => document.getElementById(id);

const present = (item) => item !== null && item !== undefined && item !== false;

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (present(value)) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat(Infinity).filter(present));
  return node;
}

/** An element, such as el("span.tag.error", {title: "…"}, "text"). */
export function el(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  const all = { class: classes.join(" ") || null, ...attributes };
  return build(document.createElement(tag), all, children);
}

export function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  return build(node, attributes, children);
}

/** Give a node new children, changing only what differs, so that focus survives. */
export function show(parent, ...children) {
  patchChildren(parent, build(document.createDocumentFragment(), {}, children));
}

function patchChildren(parent, wanted) {
  const fresh = [...wanted.childNodes];
  const old = [...parent.childNodes];
  fresh.forEach((node, at) => (old[at] ? patch(old[at], node) : parent.append(node)));
  old.slice(fresh.length).forEach((node) => node.remove());
}

function patch(node, wanted) {
  if (node.isEqualNode(wanted)) return;
  if (node.nodeName !== wanted.nodeName || node.nodeType === Node.TEXT_NODE) {
    node.replaceWith(wanted);
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) node.setAttribute(name, value);
  patchChildren(node, wanted);
}

/** The terms and values of a <dl>, leaving out terms that have no value. */
export const pairs = (items) =>
  items
    .filter(([, value]) => present(value))
    .map(([term, value]) => el("div", el("dt", term), el("dd", value)));

export const tag = (kind, text) => el(`span.tag.${kind}`, text);
