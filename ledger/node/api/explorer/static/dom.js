// Builds elements, and brings the document in line with newly built ones.
//
// Strings only ever become text nodes. Built elements carry no listeners, so `patch` is free to
// keep the ones already shown, and with them the reader's focus, selection and scroll position.

const SVG = "http://www.w3.org/2000/svg";

/** `h("a.name", {href}, ...children)`. Attributes are optional; null and false are left out. */
export function h(selector, ...content) {
  return build((tag) => document.createElement(tag), selector, content);
}

export function svg(selector, ...content) {
  return build((tag) => document.createElementNS(SVG, tag), selector, content);
}

function build(create, selector, content) {
  const [tag, ...classes] = selector.split(".");
  const element = create(tag);
  element.classList.add(...classes);
  const attributes = content[0]?.constructor === Object ? content.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (isPresent(value)) element.setAttribute(name, value);
  }
  element.append(...content.flat(Infinity).filter(isPresent));
  return element;
}

function isPresent(value) {
  return value !== null && value !== undefined && value !== false;
}

/** Make `parent` show `content`. An element is reused if its tag and its `data-key` match. */
export function show(parent, ...content) {
  patchChildren(parent, h("div", content));
}

function patchChildren(shown, built) {
  const spare = Map.groupBy(shown.childNodes, identity);
  const wanted = [...built.childNodes].map((node) => {
    const old = spare.get(identity(node))?.shift();
    return old ? patch(old, node) : node;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  let next = shown.firstChild;
  for (const node of wanted) {
    if (node === next) next = next.nextSibling;
    else shown.insertBefore(node, next);
  }
}

function identity(node) {
  return `${node.nodeName} ${node.dataset?.key}`;
}

function patch(shown, built) {
  if (shown.isEqualNode(built)) return shown;
  if (shown instanceof Text) {
    shown.data = built.data;
    return shown;
  }
  for (const name of shown.getAttributeNames()) {
    // What the reader has unfolded stays so.
    if (!built.hasAttribute(name) && name !== "open") shown.removeAttribute(name);
  }
  for (const { name, value } of built.attributes) shown.setAttribute(name, value);
  patchChildren(shown, built);
  return shown;
}
