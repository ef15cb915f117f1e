// Package state keeps a v3 server's clients and files in SQLite.
package state

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	_ "modernc.org/sqlite" // the driver

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// FileName is the database's name in the server's root.
const FileName = "defensive.db"

// The two selections prove that tables made by another program have these columns.
const schema = `
CREATE TABLE IF NOT EXISTS clients (
	ID TEXT PRIMARY KEY, Name TEXT UNIQUE, PublicKey BLOB, LastSeen DATETIME, AESKey BLOB);
CREATE TABLE IF NOT EXISTS files (
	ID INTEGER PRIMARY KEY, ClientID TEXT, FileName TEXT, PathName TEXT, Verified INTEGER);
SELECT ID, Name, PublicKey, LastSeen, AESKey FROM clients LIMIT 0;
SELECT ID, ClientID, FileName, PathName, Verified FROM files LIMIT 0;
CREATE INDEX IF NOT EXISTS files_by_name ON files (ClientID, FileName);`

// What a request can get wrong.
var (
	ErrNameTaken = errors.New("the user name is taken")
	ErrNoClient  = errors.New("no such client")
	ErrHasKey    = errors.New("the client is unknown or already has another key")
)

// DB is an open database. It is safe for concurrent use, by several processes too.
type DB struct{ sql *sql.DB }

// Open opens or creates the database in dir.
func Open(ctx context.Context, dir string) (*DB, error) {
	path, err := filepath.Abs(filepath.Join(dir, FileName))
	if err != nil {
		return nil, err
	}
	// It holds session keys, and SQLite would make it readable by all.
	if f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600); err == nil {
		_ = f.Close()
	}
	address := url.URL{
		Scheme:   "file",
		Path:     "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"),
		RawQuery: "_pragma=busy_timeout(10000)&_txlock=immediate",
	}
	db, err := sql.Open("sqlite", address.String())
	if err != nil {
		return nil, fmt.Errorf("cannot open %s: %w", path, err)
	}
	// SQLite has one writer. A queue here is fairer than its polling for the lock.
	db.SetMaxOpenConns(1)
	if _, err := db.ExecContext(ctx, schema); err != nil {
		_ = db.Close()
		return nil, hint.With(fmt.Errorf("cannot use %s: %w", path, err),
			"if it is damaged, or another program made it with other columns, move it aside; clients must then register again")
	}
	return &DB{db}, nil
}

// Close closes the database.
func (db *DB) Close() error { return db.sql.Close() }

func now() string { return time.Now().UTC().Format(time.DateTime) }

// Register adds a client that has no key yet.
func (db *DB) Register(ctx context.Context, name string) (wire.ID, error) {
	var id wire.ID
	_, _ = rand.Read(id[:])
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80 // a version 4 UUID
	return id, db.change(ctx, ErrNameTaken,
		`INSERT INTO clients (ID, Name, LastSeen) SELECT ?1, ?2, ?3
		 WHERE NOT EXISTS (SELECT 1 FROM clients WHERE Name = ?2)`, id.String(), name, now())
}

// Client returns a client's id, and its public key if it has sent one.
func (db *DB) Client(ctx context.Context, name string) (wire.ID, []byte, error) {
	var (
		hexID string
		key   []byte
	)
	err := db.sql.QueryRowContext(ctx, `SELECT ID, PublicKey FROM clients WHERE Name = ?`, name).Scan(&hexID, &key)
	if errors.Is(err, sql.ErrNoRows) {
		err = ErrNoClient
	}
	if err != nil {
		return wire.ID{}, nil, err
	}
	id, err := wire.ParseID(hexID)
	return id, key, err
}

// SetKey stores a client's first public key. The same key again is no error, so that
// a client which missed the answer can repeat its request.
func (db *DB) SetKey(ctx context.Context, id wire.ID, name string, key []byte) error {
	return db.change(ctx, ErrHasKey,
		`UPDATE clients SET PublicKey = ?3
		 WHERE ID = ?1 AND Name = ?2 AND (coalesce(length(PublicKey), 0) = 0 OR PublicKey = ?3)`, id.String(), name, key)
}

// ReplaceKey gives a client a new public key. Only the server's operator may cause this.
func (db *DB) ReplaceKey(ctx context.Context, id wire.ID, key []byte) error {
	return db.change(ctx, ErrNoClient, `UPDATE clients SET PublicKey = ?, AESKey = NULL WHERE ID = ?`, key, id.String())
}

// NoteSession records the time and the key of a client's latest session.
func (db *DB) NoteSession(ctx context.Context, id wire.ID, key wire.SessionKey) error {
	return db.change(ctx, ErrNoClient, `UPDATE clients SET AESKey = ?, LastSeen = ? WHERE ID = ?`, key[:], now(), id.String())
}

// NoteFile records an upload. A name that was verified stays so, because its earlier
// version stays in place until the next one is verified too.
func (db *DB) NoteFile(ctx context.Context, id wire.ID, name, path string, verified bool) error {
	tx, err := db.sql.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	for _, query := range []string{
		`INSERT INTO files (ClientID, FileName, PathName, Verified) SELECT ?1, ?2, ?3, 0
		 WHERE NOT EXISTS (SELECT 1 FROM files WHERE ClientID = ?1 AND FileName = ?2)`,
		`UPDATE files SET PathName = ?3, Verified = 1 WHERE ClientID = ?1 AND FileName = ?2 AND ?4`,
		`UPDATE clients SET LastSeen = ?5 WHERE ID = ?1`,
	} {
		if _, err := tx.ExecContext(ctx, query, id.String(), name, path, verified, now()); err != nil {
			return err
		}
	}
	return tx.Commit()
}

// change runs a statement and returns none if it touched no row.
func (db *DB) change(ctx context.Context, none error, query string, args ...any) error {
	result, err := db.sql.ExecContext(ctx, query, args...)
	if err != nil {
		return err
	}
	n, err := result.RowsAffected()
	if err == nil && n == 0 {
		return none
	}
	return err
}
