// Requests to the app's own routes.

/** @import { ChatAnswer, ChatChunk, TestClient } from "../testing.mjs" */

/** @param {Response} response */
async function chunksOf(response) {
  const text = await response.text();
  if (!response.ok) {
    throw Object.assign(new Error(`the chat answered ${response.status}: ${text}`), { status: response.status });
  }
  const events = text.split("\n").filter((line) => line.startsWith("data: {"));
  return events.map((line) => /** @type {ChatChunk} */ (JSON.parse(line.slice("data: ".length))));
}

/**
 * The text that `useChat` would show. A `reset-step` takes back a call of the model that failed.
 * @param {ChatChunk[]} chunks
 */
function textOf(chunks) {
  const steps = [""];
  for (const { type, delta } of chunks) {
    if (type === "start-step") steps.push("");
    if (type === "reset-step") steps[steps.length - 1] = "";
    if (type === "text-delta") steps[steps.length - 1] += String(delta);
  }
  return steps.join("");
}

/**
 * Sends a message as `useChat` does, and reads the answer until it ends or asks for a confirmation.
 * @param {(message: object) => Promise<Response>} post
 * @param {object} message
 * @param {ChatChunk[]} earlier The chunks of this answer from before a confirmation.
 * @returns {Promise<ChatAnswer>}
 */
async function converse(post, message, earlier) {
  const latest = await chunksOf(await post(message));
  const chunks = [...earlier, ...latest];
  const failure = latest.find(({ type }) => type === "error");
  if (failure) throw Object.assign(new Error(`the answer failed: ${failure.errorText}`), { chunks });
  const run = String(chunks.find(({ type }) => type === "start")?.messageId);
  const confirmations = latest
    .filter(({ type }) => type === "tool-approval-request")
    .map(({ approvalId, toolCallId }) => {
      const call = chunks.findLast((one) => one.type === "tool-input-available" && one.toolCallId === toolCallId);
      return { id: String(approvalId), toolCallId, name: String(call?.toolName), arguments: call?.input };
    });

  /** @param {boolean} approved */
  async function decide(approved) {
    if (confirmations.length === 0) throw new Error("the answer asks for no confirmation");
    const parts = confirmations.map(({ id, toolCallId, name, arguments: input }) => ({
      type: `tool-${name}`,
      toolCallId,
      input,
      state: "approval-responded",
      approval: { id, approved },
    }));
    return converse(post, { id: run, role: "assistant", parts }, chunks);
  }

  return {
    run,
    text: textOf(chunks),
    chunks,
    confirmations: confirmations.map(({ name, arguments: input }) => ({ name, arguments: input })),
    confirm: () => decide(true),
    decline: () => decide(false),
  };
}

/**
 * @param {string} webUrl
 * @param {string} [token]
 * @returns {TestClient}
 */
export function webClient(webUrl, token) {
  /** @type {TestClient["fetch"]} */
  async function send(path, init = {}) {
    if (!path.startsWith("/")) throw new TypeError(`give a path that starts with a slash, and not "${path}"`);
    const headers = new Headers(init.headers);
    if (token && !headers.has("authorization")) headers.set("authorization", `Bearer ${token}`);
    // A redirect could lead away from this machine.
    return fetch(webUrl + path, { redirect: "manual", ...init, headers });
  }

  return {
    fetch: send,
    chat(text, { id = "main", path = "/api/chat" } = {}) {
      /** @param {object} message */
      const post = (message) => {
        const body = JSON.stringify({ id, messages: [message], trigger: "submit-message" });
        return send(path, { method: "POST", headers: { "content-type": "application/json" }, body });
      };
      return converse(post, { id: crypto.randomUUID(), role: "user", parts: [{ type: "text", text }] }, []);
    },
  };
}
