// The session's state: the latest, or as it was at any retained seq, with the diff that led there.
import { setText } from "../shared/dom.js";
import { clip, count } from "../shared/format.js";
import { JsonTree } from "../shared/json-tree.js";

export function stateView({ api, nodes, path, adminPath }) {
  const tree = new JsonTree(nodes.state);
  let latest = null;
  let wanted = null; // null follows the latest
  let loading = false;

  function show(state, diff, trouble) {
    if (state) tree.show(state);
    nodes.state.hidden = !state;
    nodes["state-trouble"].hidden = !trouble;
    setText(nodes["state-trouble"], trouble ?? "");
    nodes.change.hidden = !diff;
    if (!diff) return;
    const author = diff.by ? ` by ${diff.by}` : "";
    setText(nodes["change-title"], `Diff ${diff.seq}${author}: ${count(diff.patch.length, "operation")}`);
    setText(nodes.patch, clip(diff.patch.map((operation) => JSON.stringify(operation)).join("\n"), 20_000));
  }

  function showControls() {
    nodes.seq.max = nodes.scrub.max = latest.seq;
    nodes.scrub.value = wanted ?? latest.seq;
    if (document.activeElement !== nodes.seq) nodes.seq.value = wanted ?? latest.seq;
    nodes.live.disabled = wanted === null;
  }

  /** One request at a time: rebuilding a state is work for the server, and a drag passes many seqs. */
  async function travel(seq) {
    wanted = seq;
    showControls();
    if (seq === null) return show(latest.state);
    if (loading) return;
    loading = true;
    try {
      const { state } = await api.json(`${adminPath}/state?seq=${seq}`);
      // The oldest retained state has outlived the diff that made it.
      const log = seq ? await api.json(`${path}/log?after=${seq - 1}&limit=1`).catch(() => null) : null;
      if (wanted !== null)
        show(
          state,
          log?.diffs.find((diff) => diff.seq === seq),
        );
    } catch (error) {
      if (wanted === seq) show(null, null, error.message);
    }
    loading = false;
    if (wanted !== seq) await travel(wanted);
  }

  nodes.scrub.oninput = () => travel(nodes.scrub.valueAsNumber);
  nodes.seq.oninput = () => Number.isInteger(nodes.seq.valueAsNumber) && travel(nodes.seq.valueAsNumber);
  nodes.live.onclick = () => travel(null);

  return (next) => {
    if (next === latest) return;
    latest = next;
    showControls();
    if (wanted === null) show(latest.state);
  };
}
