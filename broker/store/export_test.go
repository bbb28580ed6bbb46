package store

// Exec runs a statement, for tests that set up what no release would.
func (s *Store) Exec(statement string) error {
	return s.Update(func(tx *Tx) error { return tx.exec(statement) })
}

// Number runs a query for one number.
func (s *Store) Number(query string) (n int64, err error) {
	_, err = s.row(query, nil, &n)
	return n, err
}
