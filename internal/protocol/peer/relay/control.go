package relay

import (
	"context"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"
)

// control is either end of a listener's connection. It breaks if a message takes longer than limit.
type control struct {
	ws    *websocket.Conn
	limit time.Duration
}

func newControl(ws *websocket.Conn, limit time.Duration) control {
	ws.SetReadLimit(maxControl)
	return control{ws, limit}
}

func (c control) send(ctx context.Context, message any) error {
	ctx, cancel := context.WithTimeout(ctx, c.limit)
	defer cancel()
	return wsjson.Write(ctx, c.ws, message)
}

func (c control) receive(ctx context.Context, message any) error {
	ctx, cancel := context.WithTimeout(ctx, c.limit)
	defer cancel()
	return wsjson.Read(ctx, c.ws, message)
}

// hangUp ends a connection without waiting for the other end.
func hangUp(ws *websocket.Conn) { _ = ws.CloseNow() }
