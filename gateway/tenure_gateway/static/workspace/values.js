// The shared values.
import { byId, h, onSubmit, showList } from "../shared/dom.js";
import { clip, count } from "../shared/format.js";

const SHOWN = 100;

function parse(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

export function values(session) {
  const form = byId("set-value");

  onSubmit(form, async () => {
    const [key, text] = [byId("key").value, byId("value").value];
    const value = parse(text);
    const optimistic = (state) => ({ ...state, app: { ...state.app, values: { ...state.app.values, [key]: value } } });
    form.reset();
    byId("key").focus();
    const set = await session.attempt("set", { key, value }, { optimistic });
    if (!set && !byId("key").value) [byId("key").value, byId("value").value] = [key, text];
  });

  function valueRow(key, value) {
    const remove = { "aria-label": `Remove ${key}`, onclick: () => session.attempt("unset", { key }) };
    const text = clip(JSON.stringify(value), 200);
    return h(
      "li.row",
      h("code.clip", key),
      h("code.clip.grow.muted", { title: text }, text),
      h("button.quiet", remove, "×"),
    );
  }

  let shown;
  return ({ app }) => {
    if (app.values === shown) return;
    shown = app.values;
    const keys = Object.keys(shown);
    const rows = keys.slice(0, SHOWN).map((key) => [key, shown[key], () => valueRow(key, shown[key])]);
    const rest = keys.length - rows.length;
    if (rest) rows.push([null, rest, () => h("li.muted.small", `and ${count(rest, "other value")}`)]);
    showList(byId("values"), rows);
  };
}
