// A session's jobs, each with its recorded steps.
import { fill, h, showList } from "../shared/dom.js";
import { clip } from "../shared/format.js";
import { badge } from "../shared/widgets.js";

export function jobList({ api, nodes, path, signal }) {
  const step = (name, state) => h("li", badge(state, name));

  /** The session keeps only an unfinished job's steps. Those of an ended one are in its stream, which is finite. */
  async function loadSteps(id, list) {
    try {
      const lines = (await (await api.fetch(`${path}/jobs/${id}/stream`, { signal })).text()).split("\n");
      const events = lines.filter((line) => line.startsWith("data:")).map((line) => JSON.parse(line.slice(5)));
      const steps = events.filter(({ type }) => type === "step");
      fill(
        list,
        steps.length ? steps.map((each) => step(each.step, each.error ? "failed" : "done")) : h("li.muted", "None."),
      );
    } catch (error) {
      fill(list, h("li.problem", error.message));
    }
  }

  function jobRow(id, job, recorded) {
    const { done, total } = job.progress;
    const heading = h("div.row", h("b.fixed", job.name), h("code.muted.clip.grow", id), badge(job.status));
    const list = h("ul.row.wrap.steps.small");
    if (!recorded) {
      const ontoggle = ({ target }) => target.open && loadSteps(id, list);
      return h(
        "li.stack.tight",
        heading,
        job.error && h("p.problem.small", job.error.message),
        job.result !== null && h("p.muted.small", clip(JSON.stringify(job.result), 160)),
        h("details", { ontoggle }, h("summary.small.muted", "Steps"), list),
      );
    }
    fill(
      list,
      recorded.map((name) => step(name, "done")),
      Object.keys(job.output)
        .filter((name) => !recorded.includes(name))
        .map((name) => step(name, "running")),
      Object.keys(job.questions).map((name) => step(name, "waiting")),
    );
    const measured = Number.isFinite(done) && total > 0;
    return h(
      "li.stack.tight",
      heading,
      measured && h("progress", { max: total, value: done, "aria-label": "Progress" }),
      list,
    );
  }

  return (jobs, steps) => {
    const rows = Object.entries(jobs).map(([id, job]) => {
      const unfinished = job.status === "running" || job.status === "waiting";
      const recorded = unfinished ? (Object.hasOwn(steps, id) ? steps[id] : []) : null;
      return [id, `${job.status} ${job.events} ${recorded?.length}`, () => jobRow(id, job, recorded)];
    });
    showList(nodes.jobs, rows.reverse());
  };
}
