// What to do when there is no answer.

/** Whether the visitor is likely to be the one who runs the shop. */
export function isOnLocalhost(): boolean {
  return /(^|\.)localhost$|^127\.|^\[::1\]$/.test(location.hostname);
}

export function ModelSetup() {
  return (
    <section className="setup" aria-label="Set-up">
      <h3>Running this yourself? The agent needs a model.</h3>
      <p>With Ollama on this machine, it needs no key and no restart:</p>
      <pre>ollama pull llama3.2</pre>
      <p>Or start again with a provider's key:</p>
      <pre>
        {"export TORPOR_SECRET_SUPPORT__MODEL_KEY=YOUR_KEY\n"}
        {"scripts/run --var model_url=https://api.openai.com/v1 \\\n  --var model=MODEL_ID"}
      </pre>
      <p>
        <code>torpor models check support</code> says whether the model answers, and if not, why.
      </p>
    </section>
  );
}

export function Failure({ error, onRetry }: { error: Error; onRetry: (() => void) | undefined }) {
  // The server tells end users an error's code, and keeps its message for the operator.
  const isOverQuota = error.message.includes("quota_exceeded");
  const isModelDown = error.message.includes("upstream_failure");
  return (
    <>
      <p className="notice failure" role="alert">
        {isOverQuota ? "That is all that we can answer today. Please come back tomorrow." : "Sorry, that did not work."}
        {onRetry && !isOverQuota && (
          <button type="button" onClick={onRetry}>
            Try again
          </button>
        )}
      </p>
      {isModelDown && isOnLocalhost() && <ModelSetup />}
    </>
  );
}
