// Below the conversation: the assistant's phase, who is typing, the message box and things to try.
import { byId, h, onSubmit, setText } from "../shared/dom.js";
import { recall, remember } from "../shared/storage.js";
import { setBadge, toast } from "../shared/widgets.js";

const PHASES = {
  idle: "Assistant is idle",
  debouncing: "Waiting for a pause",
  processing: "Assistant is replying",
  waiting: "Waiting for approval",
};
// The demo model knows these exact forms, and a real model understands them too.
const PHRASES = ["write notes.md: hello", "list files", "read notes.md", "delete notes.md"];
const EVENTS = ["The nightly build failed.", "A customer opened an urgent ticket.", "The staging deploy finished."];
const TYPING_LASTS = 3000;

export function composer(session) {
  const box = byId("text");
  const slot = `message:${session.key}`;
  let typingTimer;
  let injected = 0;

  function write(text) {
    box.value = text;
    remember("session", slot, text);
  }

  function setTyping(typing) {
    clearTimeout(typingTimer);
    session.client.setPresence({ typing });
    if (typing) typingTimer = setTimeout(setTyping, TYPING_LASTS, false);
  }

  async function say(text) {
    const message = { name: session.shownName, text };
    const optimistic = (state) => ({ ...state, unsent: [...(state.unsent ?? []), message] });
    const said = await session.attempt("say", { text }, { optimistic });
    if (!said) write([text, box.value].filter(Boolean).join("\n"));
  }

  box.value = recall("session", slot) ?? "";
  box.oninput = () => {
    remember("session", slot, box.value);
    setTyping(box.value !== "");
  };
  box.onkeydown = (event) => {
    if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    box.form.requestSubmit();
  };
  onSubmit(box.form, () => {
    const text = box.value.trim();
    if (!text) return;
    write("");
    setTyping(false);
    say(text);
  });

  byId("stop").onclick = () => {
    box.focus(); // the button is about to go
    session.attempt("stop");
  };
  byId("inject").onclick = () => {
    const body = EVENTS[injected++ % EVENTS.length];
    session
      .request("events", { kind: "system_event" }, { method: "POST", body })
      .catch((error) => toast(error.message));
  };
  byId("remind").onclick = async () => {
    const set = await session.attempt("remind", { text: `${session.shownName} asked for a reminder.`, in_seconds: 10 });
    if (set) toast("Reminder set. It fires even if every tab is closed.");
  };
  byId("suggestions").append(...PHRASES.map((phrase) => h("button", { onclick: () => say(phrase) }, phrase)));

  return ({ assistant }, presence) => {
    const phase = Object.keys(assistant.approvals).length ? "waiting" : assistant.phase;
    setBadge(byId("phase"), phase, PHASES[phase]);
    setText(byId("clock"), `clock ${assistant.clock}`);
    byId("stop").hidden = phase === "idle";
    const typists = [...new Set(presence.filter(({ you, data }) => !you && data.typing).map(({ user }) => user.name))];
    const who = typists.length > 2 ? `${typists.length} people` : typists.join(" and ");
    setText(byId("typing"), who && `${who} ${typists.length > 1 ? "are" : "is"} typing…`);
  };
}
