// A chat page without dependencies. It speaks the AI SDK's protocol, so `useChat` can replace it.

const APP = "{name}";
const CHAT = "/api/chat/main";
const RETRY_MS = 1000;

const byId = (id) => document.getElementById(id);

/** The answers that have not ended, oldest first. Each has its `question` and its `element`. */
const awaited = [];
let isFollowing = false;

// Requests

class RequestError extends Error {}

async function signIn() {
  const response = await fetch("/api/guest", { method: "POST" });
  if (!response.ok) throw new RequestError(`Signing in failed with status ${response.status}.`);
  localStorage.setItem("token", (await response.json()).token);
}

async function request(method, path, body) {
  const attempt = () => {
    const headers = { authorization: `Bearer ${localStorage.getItem("token")}`, "content-type": "application/json" };
    return fetch(path, { method, headers, body: JSON.stringify(body) });
  };
  if (!localStorage.getItem("token")) await signIn();
  let response = await attempt();
  if (response.status === 401) {
    await signIn();
    response = await attempt();
  }
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({}));
  const message = answer.error?.message ?? `The server answered with status ${response.status}.`;
  // A server that is restarting is worth another try.
  throw response.status >= 502 ? new Error(message) : new RequestError(message);
}

/** Posts a message. Its answer is read by `followAll`, so that a page holds only one stream open. */
async function post(message, trigger = "submit-message") {
  const response = await request("POST", "/api/chat", { id: "main", message, trigger });
  await response.body.cancel();
}

async function* chunksOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const lines = (rest + read.value).split("\n");
    rest = lines.pop();
    for (const line of lines) {
      if (line.startsWith("data: {")) yield JSON.parse(line.slice("data: ".length));
    }
  }
}

// Showing messages

function add(parent, tag, className, text = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.className = className;
  element.textContent = text;
  return element;
}

/** Runs `change`, and keeps the newest text in view unless the user has scrolled up. */
function keepingScroll(change) {
  const scroller = byId("scroller");
  const wasAtEnd = scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight < 40;
  change();
  if (wasAtEnd) scrollToEnd();
}

function scrollToEnd() {
  byId("scroller").scrollTop = byId("scroller").scrollHeight;
}

function showToolCall(parent, tool, input) {
  return add(parent, "div", "tool", `${tool} ${JSON.stringify(input)}`);
}

function showToolResult(call, { output, errorText = "Declined." }) {
  add(call, "div", "result", output === undefined ? errorText : `→ ${JSON.stringify(output)}`);
}

function showMessage({ role, parts }) {
  const element = add(byId("messages"), "div", `message ${role}`);
  for (const part of parts) {
    if (part.type === "text") {
      add(element, "div", "text", part.text);
    } else if (part.type === "file" && part.url.startsWith("data:image/")) {
      Object.assign(add(element, "img", ""), { src: part.url, alt: part.filename ?? "An image" });
    } else if (part.type === "file") {
      add(element, "div", "note", part.filename ?? part.mediaType);
    } else if (part.type.startsWith("tool-")) {
      const call = showToolCall(element, part.type.slice("tool-".length), part.input);
      showToolResult(call, part);
    }
  }
  return element;
}

/** Shows two buttons, and resolves with the user's decision, or with nothing if they stop the answer. */
function askUser(parent, approvalId) {
  const choices = add(parent, "div", "choices");
  return new Promise((resolve) => {
    add(choices, "button", "primary", "Confirm").onclick = () => resolve({ id: approvalId, approved: true });
    add(choices, "button", "", "Decline").onclick = () => resolve({ id: approvalId, approved: false });
    addEventListener("stopped", () => resolve(undefined), { once: true });
  }).finally(() => choices.remove());
}

function showFailure(answer, errorText) {
  add(answer.element, "div", "error", errorText);
  byId("setup").hidden = !/^(agent\.aborted\.upstream_failure|http_failed)/.test(errorText);
  // Another answer to this message would remove the later ones.
  if (awaited.length > 1) return;
  const retry = add(answer.element, "button", "retry", "Try again");
  retry.onclick = reporting(async () => {
    retry.remove();
    byId("setup").hidden = true;
    await post(answer.question, "regenerate-message");
    awaitAnswer(answer.question, answer.element);
  });
}

// Following answers

/** Shows one answer from its start. Returns whether it has ended. */
async function follow(answer) {
  const { question, element } = answer;
  const response = await request("GET", `${CHAT}/stream?message=${encodeURIComponent(question.id)}`);
  byId("status").textContent = "";
  if (response.status === 204) {
    element.remove();
    return true;
  }
  element.replaceChildren();
  const parts = new Map();
  /** By tool call, the id of its request for confirmation. */
  const asking = new Map();
  let stepStart = 0;
  let hasEnded = false;

  function show(chunk) {
    const call = parts.get(chunk.toolCallId);
    switch (chunk.type) {
      case "start-step":
        stepStart = element.children.length;
        break;
      case "reset-step":
        while (element.children.length > stepStart) element.lastChild.remove();
        break;
      case "text-start":
        parts.set(chunk.id, add(element, "div", "text"));
        break;
      case "text-delta":
        parts.get(chunk.id).append(chunk.delta);
        break;
      case "tool-input-available":
        parts.set(chunk.toolCallId, showToolCall(element, chunk.toolName, chunk.input));
        break;
      case "tool-approval-request":
        asking.set(chunk.toolCallId, chunk.approvalId);
        break;
      case "tool-approval-response":
        for (const [id, approvalId] of asking) if (approvalId === chunk.approvalId) asking.delete(id);
        break;
      case "tool-output-available":
      case "tool-output-error":
      case "tool-output-denied":
        asking.delete(chunk.toolCallId);
        showToolResult(call, chunk);
        break;
      case "error":
        showFailure(answer, chunk.errorText);
        asking.clear();
        hasEnded = true;
        break;
      case "abort":
        add(element, "div", "note", "Stopped.");
        asking.clear();
        hasEnded = true;
        break;
      case "finish":
        hasEnded = true;
        break;
    }
  }

  for await (const chunk of chunksOf(response)) keepingScroll(() => show(chunk));
  if (!hasEnded) throw new Error("the stream broke off");
  if (asking.size === 0) return true;

  // The stream ends where the run waits for the user.
  const decisions = [...asking].map(([id, approvalId]) => askUser(parts.get(id), approvalId));
  scrollToEnd();
  const approval = await Promise.race(decisions);
  if (approval) await post({ role: "assistant", parts: [{ state: "approval-responded", approval }] });
  return false;
}

async function followAll() {
  isFollowing = true;
  byId("stop").hidden = false;
  while (awaited.length > 0) {
    try {
      if (await follow(awaited[0])) awaited.shift();
    } catch (error) {
      if (error instanceof RequestError) {
        add(awaited.shift().element, "div", "error", error.message);
      } else {
        // The run goes on without the page, also across a restart of the server.
        byId("status").textContent = "Reconnecting…";
        await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      }
    }
  }
  byId("stop").hidden = true;
  isFollowing = false;
}

function awaitAnswer(question, element) {
  awaited.push({ question, element });
  if (!isFollowing) followAll();
}

// What the user does

/** Wraps an event's handler, so that its failure is shown. */
function reporting(handler) {
  return async (event) => {
    event?.preventDefault();
    byId("status").textContent = "";
    try {
      await handler();
    } catch (error) {
      byId("status").textContent = error.message;
    }
  };
}

function filePart(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve({ type: "file", mediaType: file.type, filename: file.name, url: reader.result });
    reader.onerror = () => reject(reader.error);
    reader.readAsDataURL(file);
  });
}

async function send(text, files) {
  const id = crypto.getRandomValues(new Uint32Array(3)).join("-");
  const parts = await Promise.all(files.map(filePart));
  if (text) parts.push({ type: "text", text });
  const question = { id, role: "user", parts };
  await post(question);
  byId("setup").hidden = true;
  // Another answer to an earlier message would remove this one.
  for (const retry of document.querySelectorAll(".retry")) retry.remove();
  showMessage(question);
  awaitAnswer(question, showMessage({ role: "assistant", parts: [] }));
  scrollToEnd();
}

async function load() {
  const messages = await (await request("GET", `${CHAT}/messages`)).json();
  if (messages.at(-1)?.role === "user") messages.push({ role: "assistant", parts: [] });
  for (const [index, message] of messages.entries()) {
    const element = showMessage(message);
    // The history has only an empty place for an answer that is under way.
    if (message.role === "assistant" && index > 0 && !element.hasChildNodes()) awaitAnswer(messages[index - 1], element);
  }
  scrollToEnd();
}

byId("secret-prefix").textContent = APP.toUpperCase().replaceAll("-", "_");

/** Messages are posted one after the other, so that they arrive in order. */
let ready = reporting(load)();

byId("composer").onsubmit = reporting(async () => {
  const text = byId("text").value.trim();
  const files = [...byId("files").files];
  if (!text && files.length === 0) return;
  byId("composer").reset();
  const sent = ready.then(() => send(text, files));
  ready = sent.catch(() => {
    byId("text").value ||= text;
  });
  await sent;
});

byId("files").onchange = () => {
  byId("status").textContent = [...byId("files").files].map((file) => file.name).join(", ");
};

byId("stop").onclick = reporting(async () => {
  await request("POST", `${CHAT}/stop`);
  dispatchEvent(new Event("stopped"));
});

byId("clear").onclick = reporting(async () => {
  await request("DELETE", `${CHAT}/messages`);
  location.reload();
});
