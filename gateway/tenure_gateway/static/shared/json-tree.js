// Shows JSON as a tree. Only open branches are drawn, so a state of many megabytes costs little.
import { fill, h, setText, showList } from "./dom.js";
import { clip, count } from "./format.js";

const PAGE = 100;
const SHOWN_CHARACTERS = 2000;

export class JsonTree {
  #list = h("ul");
  #more = h("button.link", { hidden: true, onclick: () => this.#showMore() });
  #branches = new Map();
  #limit = PAGE;
  #opens;
  #path;
  #value;

  /** `opens(path)` says which branches start open. */
  constructor(parent, opens = (path) => path[0] === "app" && path.length < 3, path = []) {
    this.#opens = opens;
    this.#path = path;
    parent.append(this.#list, this.#more);
  }

  show(value) {
    this.#value = value;
    const keys = Object.keys(value);
    const branches = new Map();
    const rows = keys.slice(0, this.#limit).map((key) => {
      const child = value[key];
      if (child === null || typeof child !== "object" || !Object.keys(child).length) {
        const text = JSON.stringify(typeof child === "string" ? clip(child, SHOWN_CHARACTERS) : child);
        return [key, text, () => h("li.leaf", h("span.key", key), h(`span.${typeof child}`, text))];
      }
      const branch = this.#branches.get(key) ?? this.#branch(key);
      branches.set(key, branch);
      branch.show(child);
      return [key, branch, () => branch.node];
    });
    this.#branches = branches;
    showList(this.#list, rows);
    this.#more.hidden = keys.length <= this.#limit;
    setText(this.#more, `Show more (${keys.length - rows.length} left)`);
  }

  #showMore() {
    this.#limit += PAGE;
    this.show(this.#value);
  }

  #branch(key) {
    const path = [...this.#path, key];
    const size = h("span.muted");
    const details = h("details", { open: this.#opens(path) }, h("summary", h("span.key", key), size));
    const tree = new JsonTree(details, this.#opens, path);
    let value;
    const draw = (details.ontoggle = () => details.open && tree.show(value));
    const show = (next) => {
      if (next === value) return;
      value = next;
      fill(
        size,
        Array.isArray(next) ? `[${count(next.length, "item")}]` : `{${count(Object.keys(next).length, "key")}}`,
      );
      draw();
    };
    return { node: h("li", details), show };
  }
}
