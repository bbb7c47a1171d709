// What the customer's actor holds in its database.

import type { Account } from "../src/account.js";

export function dollars(cents: number): string {
  return (cents / 100).toLocaleString("en-US", { style: "currency", currency: "USD" });
}

function Notes({ title, notes, whenEmpty }: { title: string; notes: string[]; whenEmpty: string }) {
  return (
    <section>
      <h2>{title}</h2>
      {notes.length === 0 && <p className="empty">{whenEmpty}</p>}
      <ul className="notes">
        {[...new Set(notes)].map((note) => (
          <li key={note}>{note}</li>
        ))}
      </ul>
    </section>
  );
}

export function Sidebar({ account }: { account: Account | undefined }) {
  if (!account) return <aside />;
  const topics = account.cases.map(({ topic }) => topic);
  return (
    <aside>
      <section>
        <h2>Your orders</h2>
        <ul className="orders">
          {account.orders.map(({ id, item, cents, status }) => (
            <li key={id}>
              <strong>{item}</strong>
              <span>{dollars(cents)}</span>
              <small>{id}</small>
              <small className={`status ${status}`}>{status}</small>
            </li>
          ))}
        </ul>
      </section>
      <Notes title="What we remember" notes={account.memories} whenEmpty="Nothing yet. It lasts beyond a chat." />
      <Notes title="We check in daily about" notes={topics} whenEmpty="Nothing is open." />
    </aside>
  );
}
