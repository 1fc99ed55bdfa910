// Builds the page from nodes and never from markup, so that text stays text.

export const byId = (id) => document.getElementById(id);

/** `h("button.primary", { onclick }, "Save")`. Null and false children are left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node[name] = value;
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  return fill(node, ...children);
}

export function fill(node, ...children) {
  node.replaceChildren(...children.flat().filter((child) => child != null && child !== false));
  return node;
}

/** Leaves equal text alone, which keeps a selection and spares screen readers a repeat. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const drawn = new WeakMap();

/**
 * Makes `parent` show `items`, each `[key, version, draw]`. A node is drawn again only if its version changed.
 * The client shares unchanged parts of the state, so an object from it serves as its own version.
 */
export function showList(parent, items) {
  const before = drawn.get(parent) ?? new Map();
  const now = new Map();
  const focused = document.activeElement;
  let refocus;
  for (const [key, version, draw] of items) {
    const old = before.get(key);
    const entry = old && old.version === version ? old : { version, node: draw() };
    if (old && old !== entry && old.node.contains(focused)) {
      refocus = controls(entry.node)[controls(old.node).indexOf(focused)];
    }
    now.set(key, entry);
  }
  for (const [key, entry] of before) if (now.get(key) !== entry) entry.node.remove();
  let next = parent.firstChild;
  for (const { node } of now.values()) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
  drawn.set(parent, now);
  refocus?.focus({ preventScroll: true });
}

function controls(node) {
  return [node, ...node.querySelectorAll("a, button, summary")];
}

/** Runs `draw` at most once per frame, however often the result is called. */
export function perFrame(draw) {
  let planned = false;
  return () => {
    if (planned) return;
    planned = true;
    requestAnimationFrame(() => {
      planned = false;
      draw();
    });
  };
}

export function onSubmit(form, handle) {
  form.onsubmit = (event) => {
    event.preventDefault();
    handle();
  };
}
