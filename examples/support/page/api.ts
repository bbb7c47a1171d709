// Requests to the shop's routes, as this browser's guest.

const TOKEN_KEY = "support.token";

let signingIn: Promise<string> | undefined;

async function newGuest(): Promise<string> {
  const response = await fetch("/api/guest", { method: "POST" });
  if (!response.ok) throw new Error(await response.text());
  const { token } = await response.json();
  localStorage.setItem(TOKEN_KEY, token);
  return token;
}

/** Requests that need a token at the same time share one. */
function signIn(): Promise<string> {
  signingIn ??= newGuest().finally(() => {
    signingIn = undefined;
  });
  return signingIn;
}

/** `fetch` with the guest's token. If that has expired, the browser becomes a new guest. */
export async function fetchAsGuest(url: RequestInfo | URL, init?: RequestInit): Promise<Response> {
  const send = (token: string) => {
    const headers = new Headers(init?.headers);
    headers.set("authorization", `Bearer ${token}`);
    return fetch(url, { ...init, headers });
  };
  const response = await send(localStorage.getItem(TOKEN_KEY) ?? (await signIn()));
  return response.status === 401 ? send(await signIn()) : response;
}

export async function request<T = void>(method: string, path: string): Promise<T> {
  const response = await fetchAsGuest(path, { method });
  if (!response.ok) throw new Error(await response.text());
  return response.status === 204 ? (undefined as T) : response.json();
}
