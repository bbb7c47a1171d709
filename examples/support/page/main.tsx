import { createRoot } from "react-dom/client";
import { App } from "./app.js";
import { loadHistory } from "./use-support-chat.js";

const root = createRoot(document.getElementById("root") as HTMLElement);
try {
  root.render(<App history={await loadHistory()} />);
} catch (error) {
  console.error(error);
  root.render(<p className="notice">The chat could not be loaded. Reload the page to try again.</p>);
}
