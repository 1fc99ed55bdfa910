// The searchable list of sessions, a page at a time.
import { byId, h, showList } from "../shared/dom.js";
import { ago } from "../shared/format.js";
import { toast } from "../shared/widgets.js";

const PAGE = 25;

export function sessionList(api, chosen) {
  let page = { sessions: [], next: null };
  let cursors = []; // the `after` of each page past the first, up to the one shown

  function query() {
    const after = cursors.length ? { after: cursors.at(-1) } : {};
    return `${new URLSearchParams({ q: byId("search").value.trim(), limit: PAGE, ...after })}`;
  }

  async function refresh() {
    const asked = query();
    const answer = await api.json(`/v1/admin/sessions?${asked}`);
    if (asked !== query()) return; // typing went on meanwhile
    page = answer;
    draw();
  }

  function turnTo(next) {
    cursors = next;
    page = { ...page, next: null };
    refresh().catch((error) => toast(error.message));
  }

  function draw() {
    const rows = page.sessions.map(({ key, seq, release, updated_at }) => {
      const about = `seq ${seq} · ${release == null ? "not loaded" : `release ${release}`} · ${ago(updated_at)}`;
      const attributes = { href: `/inspect?session=${key}`, "aria-current": key === chosen() && "page" };
      const entry = () => h("li", h("a.entry", attributes, h("span.clip", key), h("span.muted.small", about)));
      return [key, `${about} ${key === chosen()}`, entry];
    });
    showList(byId("sessions"), rows);
    byId("previous").disabled = !cursors.length;
    byId("next").disabled = page.next === null;
    byId("pages").hidden = !cursors.length && page.next === null;
  }

  byId("search").oninput = () => turnTo([]);
  byId("previous").onclick = () => turnTo(cursors.slice(0, -1));
  byId("next").onclick = () => page.next !== null && turnTo([...cursors, page.next]);
  return { refresh, draw };
}
