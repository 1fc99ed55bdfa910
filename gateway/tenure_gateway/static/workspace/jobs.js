// Starting a summarize job, and each job's progress, output and result.
import { byId, h, onSubmit, setText, showList } from "../shared/dom.js";
import { badge, setBadge, toast } from "../shared/widgets.js";

const UNFINISHED = ["running", "waiting"];

export function jobs(session) {
  const source = byId("source");
  let cards = new Map();

  onSubmit(byId("summarize"), () => {
    const path = source.value;
    const { length } = session.client.state.app.files[path].text;
    // About six chunks, so that even a short file shows progress, but no more than the server allows.
    const chunk = Math.ceil(Math.max(300, Math.min(length / 6, 8000), length / 100));
    const suffix = crypto.getRandomValues(new Uint32Array(1))[0].toString(36);
    const job = `${path.replace(/[^\w.-]+/g, "_").slice(0, 100)}:${suffix}`;
    session.attempt("summarize", { job, path, chunk_chars: Math.min(chunk, 200_000) });
  });

  return (state) => {
    const paths = Object.keys(state.app.files).sort();
    const options = paths.map((path) => [path, null, () => h("option", { value: path }, path)]);
    showList(source, paths.length ? options : [[null, null, () => h("option", { value: "" }, "Add a file first")]]);
    source.disabled = byId("start-job").disabled = !paths.length;

    // A card is changed in place: drawing it again at each token would take Cancel from under the pointer.
    const ids = Object.keys(state.jobs).reverse();
    cards = new Map(ids.map((id) => [id, cards.get(id) ?? jobCard(session, id)]));
    for (const [id, card] of cards) card.show(state.jobs[id]);
    showList(
      byId("jobs"),
      [...cards].map(([id, card]) => [id, card, () => card.node]),
    );
  };
}

function jobCard(session, id) {
  const cancel = () => session.request(`jobs/${id}`, {}, { method: "DELETE" }).catch((error) => toast(error.message));
  const status = badge("running");
  const bar = h("progress", { "aria-label": `Progress of ${id}` });
  const steps = h("span.muted.small.grow");
  const footer = h("div.row", steps, h("button", { onclick: cancel }, "Cancel"));
  const text = h("p.text.small");
  const node = h("li.job", h("div.row", h("h3.clip.grow", { title: id }, id.split(":")[0]), status), bar, text, footer);

  function show(job) {
    const { done = 0, total } = job.progress;
    const unfinished = UNFINISHED.includes(job.status);
    const output = Object.values(job.output).at(-1)?.join("");
    setBadge(status, job.status);
    Object.assign(bar, { max: total || 1, value: done, hidden: !unfinished });
    footer.hidden = !unfinished;
    setText(steps, total ? `${done} of ${total} steps` : "Starting");
    setText(text, unfinished ? (output ?? "") : job.status === "cancelled" ? "" : (job.error?.message ?? job.result));
    text.classList.toggle("passing", unfinished);
    text.hidden = !unfinished && !text.textContent;
  }

  return { node, show };
}
