// Describes elements, and brings the document in line with a description.
//
// Text only ever becomes a text node or an attribute's value, so nothing needs escaping. An element that keeps its
// place or its `key` is kept, and with it its focus, its scroll position, what was typed in it and whether it is open.

/** @typedef {View | string | number | false | null | undefined | Children} Child */
/** @typedef {Child[]} Children */
/** @typedef {Record<string, unknown>} Props */
/** @typedef {{view: View | string, node: Element | Text, children: Map<string, Mounted>}} Mounted */

const SVG = "http://www.w3.org/2000/svg";

export class View {
  /** @param {string} tag @param {Props} props @param {Children} children */
  constructor(tag, props, children) {
    this.tag = tag;
    this.props = props;
    this.children = children;
  }
}

/**
 * Describes an element, as in `h("a.quiet", {href}, "text")`. The props can be left out.
 * @param {string} selector
 * @param {Props | Child} [first]
 * @param {Children} rest
 */
export function h(selector, first, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const hasProps = typeof first === "object" && first !== null && !(first instanceof View) && !Array.isArray(first);
  const props = hasProps ? first : {};
  const names = [...classes, props.class].filter(Boolean).join(" ");
  return new View(tag, { ...props, class: names || null }, hasProps ? rest : [first, ...rest]);
}

/** @type {WeakMap<Element, Map<string, Mounted>>} */
const roots = new WeakMap();

/** @param {Element} root @param {Child} content */
export function render(root, content) {
  roots.set(root, patchChildren(root, roots.get(root) ?? new Map(), [content]));
}

/**
 * A child without a key is known by its place, in which those that are left out count too.
 * @param {Children} children @param {string} path @param {Map<string, View | string>} found
 */
function flatten(children, path = "", found = new Map()) {
  children.forEach((child, index) => {
    const place = `${path}.${index}`;
    if (Array.isArray(child)) {
      flatten(child, place, found);
    } else if (child instanceof View) {
      const key = `${child.tag} ${child.props.key === undefined ? place : `=${child.props.key}`}`;
      found.set(found.has(key) ? key + place : key, child);
    } else if (child || child === 0) {
      found.set(place, String(child));
    }
  });
  return found;
}

/** @param {Element} parent @param {Map<string, Mounted>} before @param {Children} children */
function patchChildren(parent, before, children) {
  const wanted = flatten(children);
  for (const [key, { node }] of before) if (!wanted.has(key)) node.remove();
  /** @type {Map<string, Mounted>} */
  const after = new Map();
  let next = parent.firstChild;
  for (const [key, view] of wanted) {
    const mounted = patch(before.get(key) ?? create(parent, view), view);
    if (mounted.node === next) next = next.nextSibling;
    else parent.insertBefore(mounted.node, next);
    after.set(key, mounted);
  }
  return after;
}

/** @param {Element} parent @param {View | string} view @returns {Mounted} */
function create(parent, view) {
  if (typeof view === "string") return { view, node: new Text(view), children: new Map() };
  const isSvg = view.tag === "svg" || parent.namespaceURI === SVG;
  const node = isSvg ? document.createElementNS(SVG, view.tag) : document.createElement(view.tag);
  return { view: "", node, children: new Map() };
}

/** @param {Mounted} mounted @param {View | string} view @returns {Mounted} */
function patch({ view: old, node, children }, view) {
  if (typeof view === "string" || node instanceof Text) {
    if (view !== old) node.nodeValue = String(view);
    return { view, node, children };
  }
  // The children come first, since a select's value must be among its options.
  const mounted = { view, node, children: patchChildren(node, children, view.children) };
  const before = old instanceof View ? old.props : {};
  for (const name of Object.keys({ ...before, ...view.props })) {
    if (name !== "key" && before[name] !== view.props[name]) setProp(node, name, view.props[name]);
  }
  return mounted;
}

/** @param {Element} element @param {string} name @param {unknown} value */
function setProp(element, name, value) {
  if (name.startsWith("on") || (name === "value" && element.tagName !== "OPTION")) {
    Reflect.set(element, name, value ?? "");
  } else if (name === "style") {
    // The content security policy refuses the attribute, but allows the object model.
    const { style } = /** @type {HTMLElement} */ (element);
    for (const [property, setting] of Object.entries(value ?? {})) style.setProperty(property, String(setting));
  } else if (value === null || value === undefined || (value === false && !name.startsWith("aria-"))) {
    element.removeAttribute(name);
  } else {
    element.setAttribute(name, value === true && !name.startsWith("aria-") ? "" : String(value));
  }
}
