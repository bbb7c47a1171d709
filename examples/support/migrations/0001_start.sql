CREATE TABLE orders (
  id TEXT PRIMARY KEY,
  item TEXT NOT NULL,
  cents INTEGER NOT NULL,
  status TEXT NOT NULL CHECK (status IN ('shipped', 'delivered', 'refunded'))
);

-- What the agent has learnt about the customer.
CREATE VIRTUAL TABLE memories USING fts5(fact, tokenize = 'porter unicode61');

-- What the agent is to ask about, once a day.
CREATE TABLE cases (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  topic TEXT NOT NULL,
  follow_ups_left INTEGER NOT NULL DEFAULT 3
);

-- Each new customer gets these, so that there is something to talk about.
INSERT INTO orders VALUES
  ('A-1001', 'Glass teapot', 3400, 'delivered'),
  ('A-1002', 'Sencha, 250 g', 1850, 'delivered'),
  ('A-1003', 'Stoneware cups', 2600, 'shipped');
