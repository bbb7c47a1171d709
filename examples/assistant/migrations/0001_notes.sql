CREATE VIRTUAL TABLE notes USING fts5(text, tokenize = 'porter unicode61');
