// URLs as people write them.

import { hopeless } from "../error.js";

export interface Url {
  scheme: string;
  /** The host and any port, in lower case. */
  authority: string;
  path: string;
  /** Empty, or from its `?` on. */
  query: string;
}

/** The parts of a reference, as in appendix B of RFC 3986. */
const PARTS = /^(?:([^:/?#]+):)?(?:\/\/([^/?#]*))?([^?#]*)(\?[^#]*)?/;
/** What browsers accept in a path or a query and RFC 3986 does not. */
const UNSAFE = /[^\w\-.~!$&'()*+,;=:@/?%]+/g;

function withoutDots(path: string): string {
  const kept: string[] = [];
  for (const segment of path
    .replace(/\/\.\.?$/, "$&/")
    .split("/")
    .slice(1)) {
    if (segment === "..") kept.pop();
    else if (segment !== ".") kept.push(segment);
  }
  return `/${kept.join("/")}`;
}

/** Parses a URL; or a reference, as a redirect has, against `base`. */
export function parseUrl(text: string, base?: Url): Url {
  let [, scheme, authority, path = "", query] = PARTS.exec(text.trim()) ?? [];
  if (base && scheme === undefined) {
    scheme = base.scheme;
    if (authority === undefined) {
      authority = base.authority;
      if (!path) [path, query] = [base.path, query ?? base.query];
      else if (!path.startsWith("/")) path = base.path.replace(/[^/]*$/, "") + path;
    }
  }
  if (!scheme || !authority || !/^https?$/i.test(scheme)) {
    throw hopeless("invalid_request", `"${text}" is not a URL such as https://api.example.com/path`);
  }
  return {
    scheme: scheme.toLowerCase(),
    authority: authority.toLowerCase(),
    path: (base ? withoutDots(path) : path || "/").replace(UNSAFE, encodeURIComponent),
    query: (query ?? "").replace(UNSAFE, encodeURIComponent),
  };
}

/** Adds parameters to the query, but for those that are `undefined`. */
export function withParameters(url: Url, parameters: Record<string, unknown>): Url {
  const added = Object.entries(parameters)
    .filter(([, value]) => value !== undefined)
    .map((pair) => pair.map((part) => encodeURIComponent(String(part).toWellFormed())).join("="));
  if (added.length === 0) return url;
  return { ...url, query: `${url.query}${url.query ? "&" : "?"}${added.join("&")}` };
}
