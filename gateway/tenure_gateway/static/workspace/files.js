// The files and their editor. An edit is kept beside the saved text, with the version it began from, until it is saved.
import { byId, h, onSubmit, setText, showList } from "../shared/dom.js";
import { recall, remember } from "../shared/storage.js";
import { ask, badge, toast } from "../shared/widgets.js";
import { SAMPLE } from "./sample.js";

const ABSENT = { text: "", version: 0 }; // as `if_version`, 0 means that the file must not exist

export function files(session) {
  const box = byId("file-text");
  const slot = `edits:${session.key}`;
  const edits = new Map(recall("session", slot)); // path -> { text, base }
  const saving = new Set();
  let open = edits.keys().next().value ?? null;
  let shownVersion = 0; // of the saved text in the box, which may be a frame behind the state
  let stored = true;

  function saved(path) {
    const all = session.client.state?.app.files ?? {};
    return Object.hasOwn(all, path) ? all[path] : ABSENT;
  }

  function setEdit(path, edit) {
    if (edit) edits.set(path, edit);
    else edits.delete(path);
    stored = remember("session", slot, [...edits]);
    session.redraw();
  }

  function show(path) {
    open = path;
    draw();
    (path === null ? byId("new-file") : box).focus();
  }

  /** Saves the edit of `path`, there or as the new file `target`. */
  async function save(path, target = path) {
    const edit = edits.get(path);
    if (!edit || saving.has(path)) return;
    saving.add(path);
    session.redraw();
    try {
      const args = { path: target, text: edit.text, if_version: target === path ? edit.base : 0 };
      const { version } = await session.client.act("put_file", args);
      const latest = edits.get(path); // typing may have gone on meanwhile
      setEdit(path, null);
      if (latest && latest.text !== edit.text) setEdit(target, { text: latest.text, base: version });
      if (open === path) open = target;
    } catch (error) {
      // The notice tells of a conflict on this file: the other's diff came before this answer.
      if (error.code !== "conflict" || target !== path) toast(error.message);
    } finally {
      saving.delete(path);
      session.redraw();
    }
  }

  function copyName(path) {
    const [, stem, extension = ""] = /^(.+?)(\.\w{1,8})?$/su.exec(path);
    for (let n = 1; ; n++) {
      const name = `${[...stem].slice(0, 480).join("")} (copy${n > 1 ? ` ${n}` : ""})${extension}`;
      if (saved(name) === ABSENT && !edits.has(name)) return name;
    }
  }

  box.oninput = () => setEdit(open, { text: box.value, base: edits.get(open)?.base ?? shownVersion });
  box.onkeydown = (event) => {
    if (event.key !== "s" || !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    save(open);
  };
  onSubmit(byId("editor"), () => save(open));
  byId("close-file").onclick = () => show(null);
  byId("keep-both").onclick = () => save(open, copyName(open));
  byId("combine").onclick = () => {
    const theirs = saved(open);
    const mine = edits.get(open).text;
    const text = theirs === ABSENT ? mine : `<<<<<<< saved\n${theirs.text}\n=======\n${mine}\n>>>>>>> mine\n`;
    setEdit(open, { text, base: theirs.version });
    box.focus();
  };
  byId("revert").onclick = async () => {
    const path = open;
    if (!(await ask({ title: "Discard your edits?", text: `They are not saved in ${path}.`, confirm: "Discard" })))
      return;
    setEdit(path, null);
    show(saved(path) === ABSENT ? null : path);
  };
  byId("delete-file").onclick = async () => {
    const [path, { version }] = [open, saved(open)];
    if (!(await ask({ title: "Delete this file?", text: `${path} goes for everyone.`, confirm: "Delete" }))) return;
    if (!(await session.attempt("delete_file", { path, if_version: version }))) return;
    setEdit(path, null);
    show(null);
  };
  byId("new-file").onclick = async () => {
    const field = { label: "File name", placeholder: "notes.md", maxlength: 512, required: true };
    const path = await ask({ title: "New file", field, confirm: "Create" });
    if (!path) return;
    if (saved(path) === ABSENT && !edits.has(path)) setEdit(path, { text: "", base: 0 });
    show(path);
  };
  byId("sample").onclick = () => session.attempt("put_file", { ...SAMPLE, if_version: 0 });
  addEventListener("beforeunload", (event) => edits.size && !stored && event.preventDefault());

  function fileRow(path, note) {
    const attributes = { "aria-current": path === open, onclick: () => show(path) };
    const mark = note === "unsaved" ? badge("waiting", note) : h("span.muted.small", note);
    return h("li", h("button.file.row", attributes, h("span.clip.grow", path), mark));
  }

  function draw() {
    const paths = new Set([...Object.keys(session.client.state?.app.files ?? {}), ...edits.keys()]);
    if (!paths.has(open)) open = null;
    const rows = [...paths].sort().map((path) => {
      const note = edits.has(path) ? "unsaved" : `v${saved(path).version}`;
      return [path, `${note} ${path === open}`, () => fileRow(path, note)];
    });
    showList(byId("files"), rows);
    byId("editor").hidden = open === null;
    if (open !== null) drawEditor(saved(open), edits.get(open), saving.has(open));
  }

  function drawEditor(file, edit, busy) {
    const conflict = Boolean(edit) && !busy && edit.base !== file.version;
    const { text } = edit ?? file;
    if (box.value !== text.replace(/\r\n?/g, "\n")) box.value = text;
    shownVersion = file.version;
    setText(byId("editor-path"), open);
    setText(byId("editor-state"), busy ? "Saving" : edit ? "Not saved" : "Saved");
    byId("save").disabled = !edit || conflict;
    byId("revert").hidden = !edit;
    byId("delete-file").hidden = byId("theirs").hidden = file === ABSENT;
    byId("conflict").hidden = !conflict;
    if (!conflict) return;
    const what = file === ABSENT ? "deleted this file" : `saved version ${file.version}`;
    setText(byId("conflict-text"), `Someone ${what} while you were editing. Your text is still below.`);
    setText(byId("theirs"), file.text);
    setText(byId("combine"), file === ABSENT ? "Go on with mine" : "Combine both");
  }

  return draw;
}
