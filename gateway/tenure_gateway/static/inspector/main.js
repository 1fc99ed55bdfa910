// The operator's page: the cluster, or one session named by `?session=kind/id`, beside the list of sessions.
import { Api, needsToken } from "../shared/api.js";
import { byId, setText } from "../shared/dom.js";
import { setBadge } from "../shared/widgets.js";
import { cluster } from "./cluster.js";
import { poll } from "./poll.js";
import { sessionList } from "./session-list.js";
import { sessionView } from "./session-view.js";

const api = new Api("admin-token", {
  title: "Enter the admin token",
  text: "The server prints a link with the token when it starts, and keeps it in its data folder.",
  label: "Admin token",
});
if (!api.token) await api.askForToken();

const chosen = () => new URLSearchParams(location.search).get("session");
const list = sessionList(api, chosen);
const refreshCluster = cluster(api);
let view = null;

function route() {
  view?.abort();
  view = new AbortController();
  const key = chosen();
  document.title = `${key ?? "Inspector"} · Tenure`;
  byId("overview").hidden = key !== null;
  byId("detail").hidden = key === null;
  byId("overview-link").ariaCurrent = key === null ? "page" : null;
  list.draw();
  if (key !== null) sessionView(api, key, view.signal);
}

addEventListener("popstate", route);
byId("sessions-card").onclick = (event) => {
  const link = event.target.closest("a");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  history.pushState(null, "", link.href);
  route();
  if (chosen() !== null) byId("session-key").focus();
};

poll(async () => {
  try {
    await Promise.all([refreshCluster(), list.refresh()]);
    setBadge(byId("status"), "connected", "Live");
    byId("trouble").hidden = true;
    byId("inspector").hidden = false;
    if (!view) route();
  } catch (error) {
    if (needsToken(error)) return api.askForToken(error.message);
    setBadge(byId("status"), "reconnecting", "Reconnecting");
    setText(byId("trouble"), `${error.message} What is shown may be out of date.`);
    byId("trouble").hidden = false;
  }
});
