// Numbers and times as people read them. Times are Unix seconds or ISO strings.

const date = (time) => new Date(typeof time === "number" ? time * 1000 : time);

export function clockTime(time, seconds = false) {
  return date(time).toLocaleTimeString([], { timeStyle: seconds ? "medium" : "short" });
}

export function ago(time) {
  const seconds = Math.max(0, (Date.now() - date(time)) / 1000);
  if (seconds < 60) return "just now";
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min ago`;
  if (seconds < 86400) return `${Math.floor(seconds / 3600)} h ago`;
  return `${count(Math.floor(seconds / 86400), "day")} ago`;
}

export function count(number, noun) {
  return `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;
}

export function bytes(size) {
  if (size < 1024) return `${size} B`;
  return size < 1024 ** 2 ? `${(size / 1024).toFixed(1)} KiB` : `${(size / 1024 ** 2).toFixed(1)} MiB`;
}

export function clip(text, most) {
  return text.length > most ? `${text.slice(0, most)}…` : text;
}

export const EVENT_NAMES = {
  user_message: "Message",
  system_event: "System event",
  external_webhook: "Webhook",
  scheduled_task: "Scheduled task",
};
