"""The Amptek DP5 family: DP5, PX5, DP5G, TB-5, MCA8000D and DP5-X."""
