import { Client } from "tenure-client";

const COLUMNS = ["todo", "doing", "done"];
const byId = (id) => document.getElementById(id);
const query = new URLSearchParams(location.search);

const server = new URL("/", import.meta.resolve("tenure-client"));
const client = new Client(server, `board/${query.get("board") ?? "demo"}`, { user: query.get("user") ?? "Guest" });
client.setPresence({});

function act(name, args, optimistic) {
  byId("problem").textContent = "";
  client.act(name, args, { optimistic }).catch((error) => (byId("problem").textContent = error.message));
}

// The card moves at once, and moves back if the server refuses.
function move(card, column) {
  act("move", { card, column }, (state) => {
    const { cards } = state.app;
    return { ...state, app: { ...state.app, cards: { ...cards, [card]: { ...cards[card], column } } } };
  });
}

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function cardItem(id, { title, column }) {
  const button = (arrow, step) => {
    const to = COLUMNS[COLUMNS.indexOf(column) + step];
    return to ? element("button", { ariaLabel: `Move to ${to}`, onclick: () => move(id, to) }, arrow) : "";
  };
  return element("li", {}, element("span", {}, title), button("←", -1), button("→", 1));
}

function approvalItem(call, { tool }) {
  const button = (label, allow) => element("button", { onclick: () => act("approve", { call, allow }) }, label);
  return element("li", {}, element("span", {}, `Run ${tool}?`), button("Allow", true), button("Deny", false));
}

let drawn;
client.subscribe(() => {
  const { state, status, presence, error } = client.getSnapshot();
  byId("status").textContent = [error?.message ?? status, ...presence.map(({ user }) => user.name)].join(" · ");
  if (!state) return;
  const { app, assistant } = state;

  // What a diff leaves alone keeps its identity, so a streaming reply does not redraw the cards.
  if (app.cards !== drawn?.app.cards) {
    for (const column of COLUMNS) {
      const cards = Object.entries(app.cards).filter(([, card]) => card.column === column);
      byId(column).replaceChildren(...cards.map(([id, card]) => cardItem(id, card)));
    }
  }
  if (assistant.approvals !== drawn?.assistant.approvals) {
    byId("approvals").replaceChildren(...Object.entries(assistant.approvals).map((entry) => approvalItem(...entry)));
  }
  const latest = assistant.messages.findLast(({ role }) => role === "assistant");
  byId("reply").textContent = assistant.draft?.chunks.join("") ?? assistant.error?.message ?? latest?.text ?? "";
  drawn = state;
});

for (const [name, argument] of [
  ["add", "title"],
  ["ask", "text"],
]) {
  const form = byId(name);
  form.onsubmit = (event) => {
    event.preventDefault();
    act(name, { [argument]: form.elements.text.value });
    form.reset();
  };
}
