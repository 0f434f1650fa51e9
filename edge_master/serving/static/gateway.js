// Requests to the gateway. Every path is relative, so the page works under a proxy's prefix.

const KEY = `fcdcc-token ${location.pathname}`;
let token = "";
try {
  token = sessionStorage.getItem(KEY) ?? "";
} catch {
  // Storage is blocked, so the token lasts until the page is reloaded.
}

export const hasToken = () => token !== "";

export function useToken(text) {
  token = text.trim();
  try {
    sessionStorage.setItem(KEY, token);
  } catch {
    // As above.
  }
}

// A successful reply. An error has the reply's `status`, unless there was no reply.
export async function request(path, seconds, options = {}) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  let reply;
  try {
    reply = await fetch(path, { ...options, headers, signal: AbortSignal.timeout(1000 * seconds) });
  } catch {
    throw new Error("the gateway cannot be reached");
  }
  if (reply.ok) return reply;
  throw failure(reply, (await reply.json().catch(() => null))?.error);
}

// The answer's JSON.
export async function ask(path, seconds, options = {}) {
  const reply = await request(path, seconds, options);
  const answer = await reply.json().catch(() => null);
  if (answer) return answer;
  throw failure(reply);
}

function failure({ status }, reason) {
  return Object.assign(new Error(reason ?? `the gateway cannot be reached (HTTP ${status} from a proxy)`), { status });
}
