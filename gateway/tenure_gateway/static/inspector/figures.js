import { h, showList } from "../shared/dom.js";

/** Fills a row of tiles from `{ label: number or text }`. */
export function showFigures(list, figures) {
  const tile = (label, value) => h("div.card", h("dt.muted.small", label), h("dd", value.toLocaleString()));
  showList(
    list,
    Object.entries(figures).map(([label, value]) => [label, value, () => tile(label, value)]),
  );
}
