// Builds and updates elements. A string always becomes a text node, so stored text stays text.

const SVG_TAGS = new Set(["svg", "g", "circle", "line", "path", "text"]);

/** Makes an element. `tag` may carry classes, as in "p.hint". Null and false are left out. */
export function el(tag, ...children) {
  const [name, ...classes] = tag.split(".");
  const node = SVG_TAGS.has(name)
    ? document.createElementNS("http://www.w3.org/2000/svg", name)
    : document.createElement(name);
  if (classes.length) node.classList.add(...classes);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) node[key] = value;
    else if (isShown(value)) setAttribute(node, key, value === true ? "" : value);
  }
  node.append(...children.flat(Infinity).filter(isShown));
  return node;
}

const isShown = (value) => value != null && value !== false;

function setAttribute(node, name, value) {
  // The content security policy allows styles only through the object model.
  if (name === "style") node.style.cssText = value;
  else node.setAttribute(name, value);
}

/** Gives `parent` these children, reusing what it has so that focus and selection survive. */
export function patch(parent, ...children) {
  const wanted = children.flat(Infinity).filter(isShown);
  wanted.forEach((next, at) => {
    const old = parent.childNodes[at];
    if (!old) parent.append(next);
    else if (old.nodeName !== next.nodeName || old.dataset?.key !== next.dataset?.key) {
      old.replaceWith(next);
    } else if (old.nodeType === Node.TEXT_NODE) {
      if (old.data !== next.data) old.data = next.data;
    } else {
      for (const name of old.getAttributeNames()) {
        if (!next.hasAttribute(name)) old.removeAttribute(name);
      }
      for (const { name, value } of next.attributes) {
        if (old.getAttribute(name) !== value) setAttribute(old, name, value);
      }
      old.onclick = next.onclick;
      patch(old, [...next.childNodes]);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}
