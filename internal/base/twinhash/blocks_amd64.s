//go:build !purego

#include "textflag.h"

// The 64 round constants of FIPS 180-4, two to a line, and then the shuffle that makes words big-endian.
DATA constants<>+0(SB)/8, $0x71374491428a2f98
DATA constants<>+8(SB)/8, $0xe9b5dba5b5c0fbcf
DATA constants<>+16(SB)/8, $0x59f111f13956c25b
DATA constants<>+24(SB)/8, $0xab1c5ed5923f82a4
DATA constants<>+32(SB)/8, $0x12835b01d807aa98
DATA constants<>+40(SB)/8, $0x550c7dc3243185be
DATA constants<>+48(SB)/8, $0x80deb1fe72be5d74
DATA constants<>+56(SB)/8, $0xc19bf1749bdc06a7
DATA constants<>+64(SB)/8, $0xefbe4786e49b69c1
DATA constants<>+72(SB)/8, $0x240ca1cc0fc19dc6
DATA constants<>+80(SB)/8, $0x4a7484aa2de92c6f
DATA constants<>+88(SB)/8, $0x76f988da5cb0a9dc
DATA constants<>+96(SB)/8, $0xa831c66d983e5152
DATA constants<>+104(SB)/8, $0xbf597fc7b00327c8
DATA constants<>+112(SB)/8, $0xd5a79147c6e00bf3
DATA constants<>+120(SB)/8, $0x1429296706ca6351
DATA constants<>+128(SB)/8, $0x2e1b213827b70a85
DATA constants<>+136(SB)/8, $0x53380d134d2c6dfc
DATA constants<>+144(SB)/8, $0x766a0abb650a7354
DATA constants<>+152(SB)/8, $0x92722c8581c2c92e
DATA constants<>+160(SB)/8, $0xa81a664ba2bfe8a1
DATA constants<>+168(SB)/8, $0xc76c51a3c24b8b70
DATA constants<>+176(SB)/8, $0xd6990624d192e819
DATA constants<>+184(SB)/8, $0x106aa070f40e3585
DATA constants<>+192(SB)/8, $0x1e376c0819a4c116
DATA constants<>+200(SB)/8, $0x34b0bcb52748774c
DATA constants<>+208(SB)/8, $0x4ed8aa4a391c0cb3
DATA constants<>+216(SB)/8, $0x682e6ff35b9cca4f
DATA constants<>+224(SB)/8, $0x78a5636f748f82ee
DATA constants<>+232(SB)/8, $0x8cc7020884c87814
DATA constants<>+240(SB)/8, $0xa4506ceb90befffa
DATA constants<>+248(SB)/8, $0xc67178f2bef9a3f7
DATA constants<>+256(SB)/8, $0x0405060700010203
DATA constants<>+264(SB)/8, $0x0c0d0e0f08090a0b
GLOBL constants<>(SB), RODATA|NOPTR, $272

// The first hash has its state in X1 and X2, and its last sixteen words in X3 to X6.
// The second has X7 and X8, and X9 to X12.

#define LOAD(at, m, n) \
	MOVOU  at(SI), m; \
	MOVOU  at(DI), n; \
	PSHUFB X15, m;    \
	PSHUFB X15, n

// ROUNDS is four rounds of each hash, with the words m and n.
#define ROUNDS(at, m, n) \
	MOVOU       at(DX), X13;    \
	MOVO        X13, X14;       \
	PADDD       m, X13;         \
	PADDD       n, X14;         \
	MOVO        X13, X0;        \
	SHA256RNDS2 X0, X1, X2;     \
	MOVO        X14, X0;        \
	SHA256RNDS2 X0, X7, X8;     \
	PSHUFD      $0x0e, X13, X0; \
	SHA256RNDS2 X0, X2, X1;     \
	PSHUFD      $0x0e, X14, X0; \
	SHA256RNDS2 X0, X8, X7

// EXTEND replaces the oldest four words, a, by the next four.
#define EXTEND(a, b, c, d) \
	SHA256MSG1 b, a;       \
	MOVO       d, X13;     \
	PALIGNR    $4, c, X13; \
	PADDD      X13, a;     \
	SHA256MSG2 d, a

#define SIXTEEN(at) \
	ROUNDS(at, X3, X9);       EXTEND(X3, X4, X5, X6); EXTEND(X9, X10, X11, X12); \
	ROUNDS((at+16), X4, X10); EXTEND(X4, X5, X6, X3); EXTEND(X10, X11, X12, X9); \
	ROUNDS((at+32), X5, X11); EXTEND(X5, X6, X3, X4); EXTEND(X11, X12, X9, X10); \
	ROUNDS((at+48), X6, X12); EXTEND(X6, X3, X4, X5); EXTEND(X12, X9, X10, X11)

#define ACCUMULATE(where, r) \
	MOVOU where, X13; \
	PADDD X13, r;     \
	MOVOU r, where

// func blocks(x, y *[8]uint32, p, q *byte, n int)
TEXT ·blocks(SB), NOSPLIT, $0-40
	MOVQ  x+0(FP), AX
	MOVQ  y+8(FP), BX
	MOVQ  p+16(FP), SI
	MOVQ  q+24(FP), DI
	MOVQ  n+32(FP), CX
	LEAQ  constants<>(SB), DX
	MOVOU 256(DX), X15
	MOVOU (AX), X1
	MOVOU 16(AX), X2
	MOVOU (BX), X7
	MOVOU 16(BX), X8

block:
	LOAD(0, X3, X9)
	LOAD(16, X4, X10)
	LOAD(32, X5, X11)
	LOAD(48, X6, X12)
	SIXTEEN(0)
	SIXTEEN(64)
	SIXTEEN(128)
	ROUNDS(192, X3, X9)
	ROUNDS(208, X4, X10)
	ROUNDS(224, X5, X11)
	ROUNDS(240, X6, X12)
	ACCUMULATE((AX), X1)
	ACCUMULATE(16(AX), X2)
	ACCUMULATE((BX), X7)
	ACCUMULATE(16(BX), X8)
	ADDQ $64, SI
	ADDQ $64, DI
	SUBQ $64, CX
	JA   block
	RET

// func hasSHA() bool
TEXT ·hasSHA(SB), NOSPLIT, $0-1
	MOVB  $0, ret+0(FP)
	XORL  AX, AX
	CPUID
	CMPL  AX, $7
	JB    done
	MOVL  $7, AX
	XORL  CX, CX
	CPUID
	BTL   $29, BX
	SETCS ret+0(FP)

done:
	RET
