// The URLs that parsing would not change, and that so need none: nearly all that a server meets.

/** Its groups are the origin, the path and the query. No segment of the path starts as `.` or `..` could. */
export const PLAIN_HTTP_URL =
  /^(https?:\/\/[\w.:-]+)((?:\/(?!\.|%2[eE])[\w!$%&()*+,.:;=@~-]*)+)(?:\?([\w!$%&()*+,./:;=?@~-]*))?$/;

/** The engine's regular expressions take memory for each segment, so a longer URL is parsed. */
export const MAX_PLAIN_LENGTH = 2048;
